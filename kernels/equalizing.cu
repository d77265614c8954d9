// The scan that turns counts into equalizing tables, and all of equalization for small planes.
#include "block_scan.cuh"
#include "samples.cuh"

// As `Equalization.packed` in gpufilt/backends/primitives/equalizing.py.
struct Equalization {
  i64 multiplier, less, out_levels, low, stretch, levels;
};

// The rule for a plane with `total` counted pixels, `darkest` of them at its darkest level.
struct Equalizer {
  Equalization rule;
  i64 total, darkest;

  __device__ bool keeps_levels() const { return rule.stretch && total == darkest; }
  __device__ i64 kept(i32 level) const { return level * rule.out_levels / rule.levels; }

  __device__ i64 equalized(i64 below) const {
    if (!rule.multiplier) return below;
    const i64 skipped = rule.stretch ? darkest : 0, n = total - skipped;
    const u64 dividend = 2 * rule.multiplier * greater<i64>(below - skipped, 0) + n;
    return greater<i64>(i64(dividend / u64(2 * greater<i64>(n, 1))) - rule.less, 0);
  }

  template <class Out> __device__ Out value(i64 k) const {
    if constexpr (is_float<Out>) {
      return Out(k) / Out(rule.out_levels - 1);
    } else {
      return Out(u64(rule.low) + k);
    }
  }
};

template <class Out> __device__ __forceinline__ Out not_a_number() {
  return from_key<Out>(greatest<Key<Out>>);
}

// One block for each plane.
template <class Out>
__global__ void __launch_bounds__(1024, 1)
    equalizing_tables(const i64* __restrict__ counts, Out* __restrict__ tables, i64 planes,
                      Equalization rule) {
  __shared__ i64 room[warp_lanes], darkest;
  const i64 plane = batch_index();
  if (plane >= planes) return;
  counts += plane * rule.levels, tables += plane * (rule.levels + is_float<Out>);
  const Share share(i32(rule.levels));
  i64 sum = 0, first_count = 0;
  for (i32 level = share.first; level < share.stop; ++level) {
    if (!sum) first_count = counts[level];
    sum += counts[level];
  }
  const Scanned<i64> sums = scan_block(sum, room);
  if (sum && !sums.before) darkest = first_count;
  __syncthreads();
  const Equalizer equalizer = {rule, sums.total, sums.total ? darkest : 0};
  i64 below = sums.before;
  for (i32 level = share.first; level < share.stop; ++level) {
    below += counts[level];
    const i64 k = equalizer.keeps_levels() ? equalizer.kept(level) : equalizer.equalized(below);
    tables[level] = equalizer.value<Out>(k);
  }
  if (is_float<Out> && threadIdx.x == 0) tables[rule.levels] = not_a_number<Out>();
}

constexpr int plane_threads = 256;

// One block for each plane, with `span` shared counters. If the levels are more than that, a bitmap
// of `words` marks those that are counted, and each gets the counter of its rank among them. If
// even those are more, the block goes through the plane once for each span of ranks.
template <class T, class Out>
__global__ void __launch_bounds__(plane_threads, 4)
    equalize_planes(const T* __restrict__ images, Out* __restrict__ out,
                    const u8* __restrict__ mask, const f64* ranges, Pieces pieces, Bins bins,
                    Equalization rule, i32 span, i32 words) {
  __shared__ u32 room[warp_lanes], darkest;
  u32* counters = reinterpret_cast<u32*>(dynamic_shared);
  u32* present = counters + span;
  u16* before = reinterpret_cast<u16*>(present + words);
  const i64 image = batch_index(), start = image * pieces.samples + blockIdx.x;
  if (image >= pieces.images) return;
  images += start, out += start;
  if (mask) mask += image * pieces.mask_stride + blockIdx.x;
  Leveller<T> leveller;
  leveller.prepare(bins, ranges, image * pieces.channels + blockIdx.x);
  const i32 levels = i32(bins.levels);
  const auto for_each_pixel = [&](auto visit) {
    const i64 step = plane_threads * pieces.channels;
    for (i64 at = threadIdx.x * pieces.channels; at < pieces.samples; at += step) {
      const i32 level = leveller(bins, images[at]);
      visit(at, level, level < levels && (!mask || mask[at]));
    }
  };

  i32 distinct = levels;
  u32 total = 0;
  if (words) {
    for (i32 word = threadIdx.x; word < words; word += plane_threads) present[word] = 0;
    __syncthreads();
    i32 latest = -1;
    for_each_pixel([&](i64, i32 level, bool counted) {
      total += counted;
      if (counted && level != latest) atomicOr(present + (latest = level) / 32, 1u << level % 32);
    });
    total = scan_block(total, room).total;
    const Share share(words);
    u32 marked = 0;
    for (i32 word = share.first; word < share.stop; ++word) marked += __popc(present[word]);
    const Scanned<u32> marks = scan_block(marked, room);
    marked = marks.before, distinct = marks.total;
    for (i32 word = share.first; word < share.stop; ++word) {
      before[word] = marked;
      marked += __popc(present[word]);
    }
  }
  // That of the last counted level up to this one; -1 if there is none.
  const auto rank_of = [&](i32 level) {
    return words ? before[level / 32] + __popc(present[level / 32] << (31 - level % 32)) - 1
                 : level;
  };

  u32 carried = 0;
  for (i32 first = 0; first < greater(distinct, 1); first += span) {
    const i32 used = lesser(span, distinct - first);
    for (i32 at = threadIdx.x; at < used; at += plane_threads) counters[at] = 0;
    __syncthreads();
    i32 latest = 0;
    u32 repeats = 0;
    for_each_pixel([&](i64, i32 level, bool counted) {
      const i32 slot = counted ? rank_of(level) - first : -1;
      if (u32(slot) >= u32(used)) return;
      if (slot != latest && repeats) atomicAdd(counters + latest, repeats), repeats = 0;
      latest = slot, ++repeats;
    });
    if (repeats) atomicAdd(counters + latest, repeats);
    __syncthreads();

    const Share share(used);
    u32 sum = 0, first_count = 0;
    for (i32 at = share.first; at < share.stop; ++at) {
      if (!sum) first_count = counters[at];
      sum += counters[at];
    }
    const Scanned<u32> sums = scan_block(sum, room);
    if (sum && !sums.before && !first) darkest = first_count;
    __syncthreads();
    if (!words) total = sums.total;
    const Equalizer equalizer = {rule, total, total ? darkest : 0};
    u32 below = carried + sums.before;
    for (i32 at = share.first; at < share.stop; ++at) {
      counters[at] = u32(equalizer.equalized(below += counters[at]));
    }
    carried += sums.total;
    __syncthreads();

    for_each_pixel([&](i64 at, i32 level, bool) {
      const i32 rank = level < levels ? rank_of(level) : -1;
      if (u32(greater(rank, 0) - first) >= u32(span)) return;
      i64 k = rank < 0 ? 0 : counters[rank - first];
      if (equalizer.keeps_levels()) k = equalizer.kept(level);
      out[at] = is_float<Out> && level == levels ? not_a_number<Out>() : equalizer.value<Out>(k);
    });
    __syncthreads();
  }
}
