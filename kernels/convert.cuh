// Conversions: order keys, and rounding with saturation.
#pragma once
#include "types.cuh"

template <class To, class From> __device__ __forceinline__ To same_bits(From value) {
  static_assert(sizeof(To) == sizeof(From));
  To result;
  memcpy(&result, &value, sizeof(To));
  return result;
}

// An integer that orders as T does, with -0 below +0 and every NaN on top. CuPy compiles with
// flush-to-zero, so comparing the floats themselves would confuse denormals.
template <class T> using Key = Choose<is_float<T>, Choose<sizeof(T) == 4, i32, i64>, T>;

template <class K> __device__ __forceinline__ K flip_negatives(K bits) {
  return bits ^ ((bits >> (8 * sizeof(K) - 1)) & greatest<K>);
}

template <class T> __device__ __forceinline__ Key<T> to_key(T value) {
  if constexpr (is_float<T>) {
    return value != value ? greatest<Key<T>> : flip_negatives(same_bits<Key<T>>(value));
  } else {
    return value;
  }
}

template <class T> __device__ __forceinline__ T from_key(Key<T> key) {
  if constexpr (is_float<T>) {
    return same_bits<T>(flip_negatives(key));
  } else {
    return key;
  }
}

// A plain conversion, except that a float bound for an integer type becomes its key.
template <class Staged, class T> __device__ __forceinline__ Staged to_staged(T value) {
  if constexpr (is_float<T> && !is_float<Staged>) {
    return to_key(value);
  } else {
    return Staged(value);
  }
}

// The correctly rounded root of a whole number, by one Newton step and without `sqrt`'s branch.
__device__ __forceinline__ f32 whole_sqrt(f32 value) {
  const f32 inverse = rsqrtf(fmaxf(value, 1.f)), root = value * inverse;
  return fma(fma(-root, root, value), 0.5f * inverse, root);
}

// Round to even and clamp; in an integer type, NaN becomes 0.
template <class To, class From> __device__ __forceinline__ To saturate(From value) {
  if constexpr (is_float<To>) {
    return To(value);
  } else if constexpr (is_float<From> && sizeof(From) == 4 && sizeof(To) < 4) {
#ifdef __CUDA_ARCH__
    if constexpr (!is_signed<To>) {
      u32 whole;
      if constexpr (sizeof(To) == 1) asm("cvt.rni.u8.f32 %0, %1;" : "=r"(whole) : "f"(value));
      if constexpr (sizeof(To) == 2) asm("cvt.rni.u16.f32 %0, %1;" : "=r"(whole) : "f"(value));
      __builtin_assume(whole <= greatest<To>);
      return To(whole);
    } else
#endif
      return saturate<To>(__float2int_rn(value));  // which itself saturates, and takes NaN to 0
  } else if constexpr (is_float<From>) {
    const From rounded = rint(value);
    if (rounded != rounded) return 0;
    if (rounded <= From(least<To>)) return least<To>;
    return rounded >= From(greatest<To>) ? greatest<To> : To(rounded);
  } else {
    if constexpr (i64(least<From>) < i64(least<To>)) value = greater(value, From(least<To>));
    if constexpr (u64(greatest<From>) > u64(greatest<To>)) {
      value = lesser(value, From(greatest<To>));
    }
    return To(value);
  }
}
