// The lower envelope of parabolas, by divide and conquer.
//
// A block has one line. The lowest parabola's apex never moves left as the place moves right, so
// each round finds those of the places halfway between known ones, and searches only between theirs.
#include "convert.cuh"
#include "planes.cuh"

constexpr int envelope_threads = 256;

struct Parabolas {
  i64 first, length, inner;  // `first` is the line of block 0
};

template <class T> struct Lowest {
  T height;
  i32 apex;

  // Of every `step`th apex from `first` to `last`.
  __device__ Lowest(const T* line, T curvature, i32 place, i32 first, i32 last, i32 step)
      : height(same_bits<f32>(0x7f800000)), apex(lesser(first, last)) {
    for (i32 at = first; at <= last; at += step) {
      const T offset = T(at - place);
      offer(offset * offset * curvature + line[at], at);
    }
  }

  __device__ void offer(T other, i32 at) {
    if (other < height || (other == height && at < apex)) height = other, apex = at;
  }
};

// A line that does not fit shared memory is held in `spare`: heights, and then apexes.
template <class Height, class T, bool InShared>
__global__ void __launch_bounds__(envelope_threads)
    lower_envelope(const Height* heights, T* out, i32* apexes, T* spare, Parabolas shape,
                   T curvature, T root, i32 wants_apexes) {
  const i32 length = shape.length, lane = threadIdx.x % warp_lanes;
  const i32 warps = blockDim.x / warp_lanes, warp = threadIdx.x / warp_lanes;
  const i64 number = shape.first + blockIdx.x;
  const i64 origin = number / shape.inner * length * shape.inner + number % shape.inner;
  T* line = InShared ? reinterpret_cast<T*>(dynamic_shared) : spare + 2 * i64(length) * blockIdx.x;
  i32* found = reinterpret_cast<i32*>(line + length);
  for (i32 at = threadIdx.x; at < length; at += blockDim.x) {
    const Height height = heights[origin + at * shape.inner];
    line[at] = is_float<Height> || height == 0 ? T(height) : T(same_bits<f32>(0x7f800000));
  }
  for (i32 gap = 1 << (31 - __clz(length)); gap; gap /= 2) {
    __syncthreads();
    const i32 places = (length / gap + 1) / 2;
    // The early rounds have few places, so neighbouring ones go to different warps.
    for (i32 start = warp; start < places; start += blockDim.x) {
      const i32 index = start + lane * warps;
      const i32 place = index < places ? (2 * index + 1) * gap - 1 : -1;
      i32 first = 0, last = 0;
      if (place >= 0) {
        first = place < gap ? 0 : found[place - gap];
        last = place + gap < length ? found[place + gap] : length - 1;
      }
      const bool is_long = last - first >= warp_lanes;
      i32 apex = Lowest<T>(line, curvature, place, first, is_long ? first : last, 1).apex;
      // The whole warp searches each long range.
      for (u32 left = __ballot_sync(whole_warp, is_long); left; left &= left - 1) {
        const i32 owner = __ffs(left) - 1;
        const i32 at = __shfl_sync(whole_warp, place, owner);
        const i32 from = __shfl_sync(whole_warp, first, owner);
        const i32 to = __shfl_sync(whole_warp, last, owner);
        Lowest<T> lowest(line, curvature, at, from + lane, to, warp_lanes);
#pragma unroll
        for (int distance = 1; distance < warp_lanes; distance *= 2) {
          const T height = __shfl_xor_sync(whole_warp, lowest.height, distance);
          lowest.offer(height, __shfl_xor_sync(whole_warp, lowest.apex, distance));
        }
        if (lane == owner) apex = lowest.apex;
      }
      if (place >= 0) found[place] = apex;
    }
  }
  __syncthreads();
  for (i32 at = threadIdx.x; at < length; at += blockDim.x) {
    const T height = Lowest<T>(line, curvature, at, found[at], found[at], 1).height;
    out[origin + at * shape.inner] = root > 0 ? sqrt(height) * root : height;
    if (wants_apexes) apexes[origin + at * shape.inner] = found[at];
  }
}
