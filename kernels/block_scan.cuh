// Sums across a block of whole warps.
#pragma once
#include "types.cuh"

template <class T> struct Scanned {
  T before, total;  // of the threads before this one, and of all
};

// `room` is shared memory for one value from each warp. Every thread must call this.
template <class T> __device__ __forceinline__ Scanned<T> scan_block(T value, T* room) {
  const int lane = threadIdx.x % warp_lanes, warp = threadIdx.x / warp_lanes;
  T running = value;
#pragma unroll
  for (int distance = 1; distance < warp_lanes; distance *= 2) {
    const T earlier = __shfl_up_sync(whole_warp, running, distance);
    if (lane >= distance) running += earlier;
  }
  if (lane == warp_lanes - 1) room[warp] = running;
  __syncthreads();
  Scanned<T> result = {T(running - value), 0};
  for (int other = 0; other < int(blockDim.x) / warp_lanes; ++other) {
    if (other < warp) result.before += room[other];
    result.total += room[other];
  }
  __syncthreads();
  return result;
}

// A thread's adjacent entries out of `count`. Their number is odd, which avoids bank conflicts.
struct Share {
  i32 first, stop;

  __device__ explicit Share(i32 count) {
    const i32 each = (count + i32(blockDim.x) - 1) / i32(blockDim.x) | 1;
    first = lesser(i32(threadIdx.x) * each, count);
    stop = lesser(first + each, count);
  }
};
