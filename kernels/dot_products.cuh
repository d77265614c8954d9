// The dot products of packed integers. Early NVRTCs of CUDA 12 declare these, but cannot link them.
#pragma once
#include "types.cuh"

// `sum` plus the products of four bytes.
template <class Word> __device__ __forceinline__ Word dot_bytes(Word a, Word b, Word sum) {
#ifdef __CUDA_ARCH__
  Word result;
  if constexpr (is_signed<Word>) {
    asm("dp4a.s32.s32 %0, %1, %2, %3;" : "=r"(result) : "r"(a), "r"(b), "r"(sum));
  } else {
    asm("dp4a.u32.u32 %0, %1, %2, %3;" : "=r"(result) : "r"(a), "r"(b), "r"(sum));
  }
  return result;
#else
  return __dp4a(a, b, sum);
#endif
}

// `sum` plus the products of the two halves of `a` and the two low bytes of `b`.
__device__ __forceinline__ u32 dot_halves(u32 a, u32 b, u32 sum) {
#ifdef __CUDA_ARCH__
  u32 result;
  asm("dp2a.lo.u32.u32 %0, %1, %2, %3;" : "=r"(result) : "r"(a), "r"(b), "r"(sum));
  return result;
#else
  return __dp2a_lo(a, b, sum);
#endif
}
