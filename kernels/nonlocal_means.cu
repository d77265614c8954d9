// Non-local means. A thread block takes a tile, one shift at a time. Sums over patches are running
// sums of integers along one axis after the other, a thread to a line, in shared memory if they fit.
#include "planes.cuh"

constexpr int means_threads = 256;

struct Neighbours {
  i32 stacks, channels;
  i32 sides[3], tile[3], patch[3], search[3];
  i32 room;       // in words, for a tile's sums
  i32 is_shared;  // whether those are in shared memory
};

// Calls `visit(frame, row, column)` for the thread's share of a box.
template <class Visit> __device__ __forceinline__ void each(const i32* shape, Visit visit) {
  const i32 lane = threadIdx.x % warp_lanes;
  i32 frame = 0;
  for (i32 row = threadIdx.x / warp_lanes;; row += means_threads / warp_lanes) {
    while (row >= shape[1]) row -= shape[1], ++frame;
    if (frame >= shape[0]) break;
    for (i32 column = lane; column < shape[2]; column += warp_lanes) visit(frame, row, column);
  }
}

// Replaces each entry by the sum of the patch that has its corner there, and shrinks `shape`.
__device__ __forceinline__ void sum_patches(u32* table, i32* shape, const i32* strides,
                                            const i32* patch) {
#pragma unroll
  for (int axis = 0; axis < 3; ++axis) {
    __syncthreads();
    if (patch[axis] == 0) continue;
    const int outer = axis ? 0 : 1, inner = axis == 2 ? 1 : 2;
    const i32 step = strides[axis], span = 2 * patch[axis] * step;
    shape[axis] -= 2 * patch[axis];
    for (i32 number = threadIdx.x; number < shape[outer] * shape[inner]; number += means_threads) {
      u32* line =
          table + number / shape[inner] * strides[outer] + number % shape[inner] * strides[inner];
      u32 sum = 0;
      for (i32 at = 0; at < span; at += step) sum += line[at];
      for (i32 left = shape[axis]; left > 0; --left, line += step) {
        const u32 leaving = *line;
        *line = sum += line[span];
        sum -= leaving;
      }
    }
  }
  __syncthreads();
}

// `out` starts as zeros, and `totals` with each pixel's own weight.
__global__ void __launch_bounds__(means_threads, 2)
    average_similar(const f32* __restrict__ padded, const f32* __restrict__ tops, f32* out,
                    f32* totals, u32* spare, Neighbours job, f32 scale, f32 slope, f32 limit) {
  u32* const table =
      job.is_shared ? reinterpret_cast<u32*>(dynamic_shared) : spare + i64(blockIdx.x) * job.room;
  i32 counts[3], held[3], margins[3];
#pragma unroll
  for (int axis = 0; axis < 3; ++axis) {
    counts[axis] = (job.sides[axis] + job.tile[axis] - 1) / job.tile[axis];
    margins[axis] = 2 * job.patch[axis] + job.search[axis];
    held[axis] = job.sides[axis] + 2 * margins[axis];
  }
  const i32 pitch = (job.tile[2] + 4 * job.patch[2]) | 1;  // odd, so that rows spread over the banks
  const i32 strides[3] = {(job.tile[1] + 4 * job.patch[1]) * pitch, pitch, 1};
  const i64 held_volume = i64(held[0]) * held[1] * held[2];
  const i64 volume = i64(job.sides[0]) * job.sides[1] * job.sides[2];
  const i64 tasks = i64(job.stacks) * counts[0] * counts[1] * counts[2];
  const auto held_at = [&](i32 frame, i32 row, i32 column) {
    return (i64(frame) * held[1] + row) * held[2] + column;
  };
  const auto out_at = [&](i32 frame, i32 row, i32 column) {
    return (i64(frame) * job.sides[1] + row) * job.sides[2] + column;
  };

  for (i64 task = blockIdx.x; task < tasks; task += gridDim.x) {
    i64 stack = task;
    i32 start[3], inner[3];
#pragma unroll
    for (int axis = 2; axis >= 0; --axis) {
      start[axis] = stack % counts[axis] * job.tile[axis];
      inner[axis] = lesser(job.tile[axis], job.sides[axis] - start[axis]);
      stack /= counts[axis];
    }
    const f32* const first = padded + stack * held_volume + held_at(start[0], start[1], start[2]);
    const f32* const corner = first + held_at(job.search[0], job.search[1], job.search[2]);
    const f32* const middle = first + held_at(margins[0], margins[1], margins[2]);
    const i64 origin = stack * volume + out_at(start[0], start[1], start[2]);
    const i32 wide = 2 * job.search[2] + 1, high = 2 * job.search[1] + 1;

    for (i32 number = 0; number < (2 * job.search[0] + 1) * high * wide; ++number) {
      const i64 apart = held_at(number / wide / high - job.search[0],
                                number / wide % high - job.search[1], number % wide - job.search[2]);
      if (apart == 0) continue;
      const f32 top = tops[number];
      i32 shape[3];
#pragma unroll
      for (int axis = 0; axis < 3; ++axis) shape[axis] = inner[axis] + 4 * job.patch[axis];
      __syncthreads();
      each(shape, [&](i32 frame, i32 row, i32 column) {
        const f32* own = corner + held_at(frame, row, column);
        f32 cost = 0;
        for (i32 channel = 0; channel < job.channels; ++channel) {
          const f32* const sample = own + channel * job.stacks * held_volume;
          const f32 difference = sample[apart] - *sample;
          cost += difference * difference;
        }
        table[frame * strides[0] + row * pitch + column] = u32(lesser(cost * scale, limit));
      });
      sum_patches(table, shape, strides, job.patch);
      each(shape, [&](i32 frame, i32 row, i32 column) {
        u32& entry = table[frame * strides[0] + row * pitch + column];
        f32 weight = lesser(greater(fma(f32(entry), -slope, top), 0.f), 1.f);
#pragma unroll
        for (int turn = 0; turn < 3; ++turn) weight *= weight;
        entry = u32(weight * limit);
      });
      sum_patches(table, shape, strides, job.patch);
      each(inner, [&](i32 frame, i32 row, i32 column) {
        const f32 share = f32(table[frame * strides[0] + row * pitch + column]);
        if (share == 0) return;
        const i64 place = origin + out_at(frame, row, column);
        totals[place] += share;
        for (i32 channel = 0; channel < job.channels; ++channel) {
          const i64 plane = i64(channel) * job.stacks;
          const f32* const sample = middle + plane * held_volume + held_at(frame, row, column);
          f32& total = out[plane * volume + place];
          total = fma(sample[apart] - *sample, share, total);
        }
      });
    }
    each(inner, [&](i32 frame, i32 row, i32 column) {
      const i64 place = origin + out_at(frame, row, column);
      for (i32 channel = 0; channel < job.channels; ++channel) {
        out[i64(channel) * job.stacks * volume + place] /= totals[place];
      }
    });
  }
}
