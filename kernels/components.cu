// Connected components by union-find in global memory (Komura, 2015; Playne and Hawick, 2018).
//
// A thread has one pixel. A set's root is its first pixel, which gives SciPy's order of labels.
// Threads may read a parent that is out of date, but it is always a member of the same set.
#include "block_scan.cuh"
#include "planes.cuh"

struct Canvas {
  i64 images, pixels, columns, rows, along, links;

  __device__ i32 pixel() const { return blockIdx.x * blockDim.x + threadIdx.x; }
  __device__ i64 origin() const { return batch_index() * pixels; }
};

// A root is its own parent, or holds a negative number. The path is halved on the way.
__device__ __forceinline__ i32 find_root(i32* parents, i32 at) {
  for (i32 parent = parents[at]; parent >= 0 && parent != at; parent = parents[at]) {
    const i32 above = parents[parent];
    if (above < 0 || above == parent) return parent;
    parents[at] = above;
    at = above;
  }
  return at;
}

__device__ __forceinline__ void unite(i32* parents, i32 one, i32 other) {
  for (;;) {
    one = find_root(parents, one), other = find_root(parents, other);
    if (one == other) return;
    const i32 high = greater(one, other), low = lesser(one, other);
    // If another thread has given `high` a parent meanwhile, that one is still to be joined.
    one = atomicMin(parents + high, low), other = low;
    if (one == high) return;
  }
}

// Each pixel points to the first of its run within the warp.
template <int Threads>
__global__ void __launch_bounds__(Threads)
    start_runs(const u8* __restrict__ marks, i32* __restrict__ parents, Canvas canvas) {
  if (batch_index() >= canvas.images) return;
  const i32 at = canvas.pixel(), lane = threadIdx.x % warp_lanes;
  const bool exists = at < canvas.pixels, is_set = exists && marks[canvas.origin() + at];
  const u32 set = __ballot_sync(whole_warp, is_set);
  const bool goes_on = canvas.along && is_set && (set << 1 >> lane & 1) && at % i32(canvas.columns);
  const u32 starts = __ballot_sync(whole_warp, !goes_on);
  if (exists) parents[canvas.origin() + at] = at - __clz(starts << (warp_lanes - 1 - lane));
}

// `links` has the rows of an `Adjacency`. Only the first pixel at which two runs meet joins them.
template <int Threads>
__global__ void __launch_bounds__(Threads)
    join_runs(const u8* __restrict__ marks, i32* parents, const i64* __restrict__ links,
              Canvas canvas) {
  const i32 at = canvas.pixel(), columns = canvas.columns, rows = canvas.rows;
  if (batch_index() >= canvas.images || at >= canvas.pixels) return;
  marks += canvas.origin(), parents += canvas.origin();
  if (!marks[at]) return;
  const i32 line = at / columns, column = at % columns, row = line % rows;
  const bool goes_on = canvas.along && column && marks[at - 1];
  if (goes_on && threadIdx.x % warp_lanes == 0) unite(parents, at, at - 1);
  for (i32 index = 0; index < canvas.links; ++index, links += 4) {
    const i32 back = links[0], down = links[1], across = links[2];
    if (back > line || u32(row + down) >= u32(rows) || u32(column + across) >= u32(columns)) continue;
    const i32 other = at - back * columns + across;
    if (!marks[other] || (goes_on && column + across && marks[other - 1])) continue;
    if (links[3] && (marks[other - across] || marks[at + across])) continue;
    unite(parents, at, other);
  }
}

// A root gets the complement of its rank within the block, and the block counts its roots.
template <int Threads>
__global__ void __launch_bounds__(Threads)
    rank_roots(const u8* __restrict__ marks, i32* parents, i32* counts, Canvas canvas) {
  __shared__ i32 room[Threads / warp_lanes];
  if (batch_index() >= canvas.images) return;
  const i64 place = canvas.origin() + canvas.pixel();
  const bool is_root =
      canvas.pixel() < canvas.pixels && marks[place] && parents[place] == canvas.pixel();
  const Scanned<i32> roots = scan_block<i32>(is_root, room);
  if (is_root) parents[place] = ~roots.before;
  if (threadIdx.x == 0) counts[batch_index() * gridDim.x + blockIdx.x] = roots.total;
}

// One block turns an image's counts into those of the blocks before.
template <int Threads>
__global__ void __launch_bounds__(Threads)
    add_up_roots(i32* counts, i32 blocks, Canvas canvas) {
  __shared__ i32 room[Threads / warp_lanes];
  if (batch_index() >= canvas.images) return;
  counts += batch_index() * blocks;
  const Share share(blocks);
  i32 own = 0;
  for (i32 at = share.first; at < share.stop; ++at) own += counts[at];
  i32 before = scan_block(own, room).before;
  for (i32 at = share.first; at < share.stop; ++at) {
    const i32 count = counts[at];
    counts[at] = before, before += count;
  }
}

template <int Threads>
__global__ void __launch_bounds__(Threads)
    paint_labels(const u8* __restrict__ marks, i32* parents, const i32* __restrict__ counts,
                 i32* __restrict__ labels, Canvas canvas) {
  const i32 at = canvas.pixel();
  if (batch_index() >= canvas.images || at >= canvas.pixels) return;
  parents += canvas.origin(), counts += batch_index() * gridDim.x;
  i32 label = 0;
  if (marks[canvas.origin() + at]) {
    const i32 root = find_root(parents, at);
    label = counts[root / Threads] - parents[root];
  }
  labels[canvas.origin() + at] = label;
}

// A warp adds once for each component, and not at all to one that has enough.
template <int Threads>
__global__ void __launch_bounds__(Threads)
    weigh_seeds(const u8* __restrict__ marks, i32* parents, u32* weights, Canvas canvas, i32 seed,
                u32 least) {
  if (batch_index() >= canvas.images) return;
  const i32 at = canvas.pixel(), lane = threadIdx.x % warp_lanes;
  const bool is_seed = at < canvas.pixels && marks[canvas.origin() + at] >= seed;
  const i32 root = is_seed ? find_root(parents + canvas.origin(), at) : -1;
  const u32 alike = __match_any_sync(whole_warp, root);
  if (!is_seed || __ffs(alike) != lane + 1) return;
  u32* weight = weights + canvas.origin() + root;
  if (*weight < least) atomicAdd(weight, u32(__popc(alike)));
}

template <int Threads>
__global__ void __launch_bounds__(Threads)
    paint_selected(const u8* marks, i32* parents, const u32* __restrict__ weights, u8* out,
                   Canvas canvas, u32 least) {
  const i32 at = canvas.pixel();
  if (batch_index() >= canvas.images || at >= canvas.pixels) return;
  const i64 origin = canvas.origin();
  out[origin + at] = marks[origin + at] && weights[origin + find_root(parents + origin, at)] >= least;
}
