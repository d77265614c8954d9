// What block matching and collaborative filtering share.
// The constants are those of gpufilt/backends/primitives/patches.py.
#pragma once
#include "planes.cuh"

[[maybe_unused]] constexpr i32 index_mask = (1 << 11) - 1;
[[maybe_unused]] constexpr i32 no_match = 0x7F800000;
[[maybe_unused]] constexpr int ramp_count = 16;
[[maybe_unused]] constexpr f32 tiny = 1e-20f;

struct Blocks {
  i32 stacks, frames, rows, columns;
  i32 step, down, across;
  i32 shifts;
};

// The sum of `Count` values, as halves folded onto each other.
template <int Count> __device__ __forceinline__ f32 folded(const f32* values, int stride = 1) {
  if constexpr (Count == 1) {
    return *values;
  } else {
    return folded<Count / 2>(values, 2 * stride) + folded<Count / 2>(values + stride, 2 * stride);
  }
}

__device__ __forceinline__ f32 ramp_at(const f32* ramps, int index, f32 brightness) {
  const f32 beyond = brightness - ramps[index];
  const f32 rise = index == ramp_count - 1 ? beyond * beyond
                                           : lesser(greater(beyond, 0.f), ramps[ramp_count + index]);
  return rise * ramps[2 * ramp_count + index];
}

__device__ __forceinline__ f32 gain_of(f32 coefficient, f32 noise, bool is_guided) {
  const f32 power = coefficient * coefficient;
  return is_guided ? power / (power + (noise + tiny)) : power > noise;
}
