// Sweeping a piece of an image's samples with wide loads, and the level that a sample has.
#pragma once
#include "convert.cuh"
#include "planes.cuh"

// A block moves on by a multiple of 12 samples. So with one to four channels, each of a thread's
// four places stays with one channel.
[[maybe_unused]] constexpr int sweep_threads = 384;
[[maybe_unused]] constexpr int sweep_places = 4;
[[maybe_unused]] constexpr int sweep_step = sweep_threads * sweep_places;

// As `pieces` in gpufilt/backends/cuda/histograms/pieces.py packs it.
struct Pieces {
  i64 images, samples, channels;
  i64 length;       // of a piece; a multiple of sweep_step
  i64 mask_stride;  // from image to image

  __device__ i32 count(i64 piece) const { return i32(lesser(length, samples - piece * length)); }
  __device__ i32 channel(int place) const {
    return (threadIdx.x * sweep_places + place) % u32(channels);
  }
  __device__ const u8* marks(const u8* mask, i64 image, i64 piece) const {
    return mask ? mask + image * mask_stride + piece * length : nullptr;
  }
};

template <class T> using Four = Pack<T, sweep_places>;

template <class T> __device__ __forceinline__ Four<T> load_four(const T* source, i32 left) {
  if (left >= sweep_places && is_aligned<Four<T>>(source)) {
    return *reinterpret_cast<const Four<T>*>(source);
  }
  Four<T> values = {};
#pragma unroll
  for (int place = 0; place < sweep_places; ++place) {
    if (place < left) values.at[place] = source[place];
  }
  return values;
}

template <class T> __device__ __forceinline__ void store_four(T* target, i32 left, Four<T> values) {
  if (left >= sweep_places && is_aligned<Four<T>>(target)) {
    *reinterpret_cast<Four<T>*>(target) = values;
    return;
  }
#pragma unroll
  for (int place = 0; place < sweep_places; ++place) {
    if (place < left) target[place] = values.at[place];
  }
}

// Calls visit(place, value) for this thread's samples that `marks`, unless null, lets count.
template <class T, class Visit>
__device__ __forceinline__ void sweep(const T* source, const u8* marks, i32 count, Visit visit) {
  i32 at = threadIdx.x * sweep_places;
  if (!marks && is_aligned<Four<T>>(source)) {
#pragma unroll 1
    for (; at + sweep_places <= count; at += sweep_step) {
      const Four<T> values = *reinterpret_cast<const Four<T>*>(source + at);
#pragma unroll
      for (int place = 0; place < sweep_places; ++place) visit(place, values.at[place]);
    }
  }
#pragma unroll 1
  for (; at < count; at += sweep_step) {
    const Four<T> values = load_four(source + at, count - at);
    const Four<u8> counted = marks ? load_four(marks + at, count - at) : Four<u8>{{1, 1, 1, 1}};
#pragma unroll
    for (int place = 0; place < sweep_places; ++place) {
      if (at + place < count && counted.at[place]) visit(place, values.at[place]);
    }
  }
}

struct Bins {
  i64 low, levels;
};

// The levels of one plane. NaN gets one more than the greatest.
template <class T> struct Leveller {
  f64 origin, scale;
  // For float32, whose own arithmetic settles all but the values next to the edge of a level.
  f32 low, low_rest, narrow_scale, clearance;

  __device__ void prepare(Bins bins, const f64* ranges, i64 plane) {
    if constexpr (is_float<T>) {
      // As in gpufilt/backends/cpu/histograms/slots.py: in halves, and nudged so that an edge
      // belongs above.
      origin = -0.5 * ranges[2 * plane];
      scale = f64(bins.levels) / (0.5 * ranges[2 * plane + 1] + origin) * (1 + 0x1p-51);
      scale = lesser(scale, 0x1.fffffffffffffp1023);
      const bool is_tame = scale > 0x1p-90 && scale < 0x1p90 && fabs(origin) < 0x1p100;
      low = is_tame ? f32(-2 * origin) : 0, low_rest = is_tame ? f32(-2 * origin - low) : 0;
      narrow_scale = is_tame ? f32(0.5 * scale) : 0;
      clearance = is_tame ? 0.5f - f32(bins.levels) * 0x1p-21f : -1;
    }
  }

  __device__ i32 operator()(Bins bins, T value) const {
    if constexpr (is_float<T>) {
      if (value != value) return i32(bins.levels);
      if constexpr (sizeof(T) == 4) {
        const f32 guess = (value - low - low_rest) * narrow_scale;
        const f32 place = lesser(fmaxf(guess, 0.5f), f32(i32(bins.levels)) - 0.5f);
        if (fabs(place - floor(place) - 0.5f) < clearance) return i32(place);
      }
      const f64 place = fma(f64(value), 0.5, origin) * scale;
      return i32(lesser(greater(place, 0.0), f64(bins.levels - 1)));
    } else {
      const Register<T> low = T(bins.low), high = T(u64(bins.low) + bins.levels - 1);
      return i32(u32(lesser(greater(Register<T>(value), low), high)) - u32(low));
    }
  }
};

// Those of a thread's four places. For floats this holds a barrier: a block prepares them once.
template <class T>
__device__ __forceinline__ void prepare_places(Leveller<T> (&levellers)[sweep_places], Bins bins,
                                               const f64* ranges, const Pieces& pieces, i64 image) {
  if constexpr (is_float<T>) {
    __shared__ Leveller<T> of_channels[sweep_places];
    if (threadIdx.x < pieces.channels) {
      of_channels[threadIdx.x].prepare(bins, ranges, image * pieces.channels + threadIdx.x);
    }
    __syncthreads();
#pragma unroll
    for (int place = 0; place < sweep_places; ++place) {
      levellers[place] = of_channels[pieces.channel(place)];
    }
  }
}
