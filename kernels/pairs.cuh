// Two unsigned pixels in one register, so that each min or max serves two outputs.
#pragma once
#include "types.cuh"

// 16-bit min and max are single instructions from sm_90.
struct ShortPair {
  u32 bits;
};

__device__ __forceinline__ ShortPair lesser(ShortPair a, ShortPair b) {
  return {__vminu2(a.bits, b.bits)};
}
__device__ __forceinline__ ShortPair greater(ShortPair a, ShortPair b) {
  return {__vmaxu2(a.bits, b.bits)};
}
