// Number types and their limits. NVRTC has no standard headers to supply them.
#pragma once

using u8 = unsigned char;
using i8 = signed char;
using u16 = unsigned short;
using i16 = short;
using u32 = unsigned int;
using i32 = int;
using u64 = unsigned long long;
using i64 = long long;
using f32 = float;
using f64 = double;

template <bool Condition, class Yes, class No> struct Choice { using Type = Yes; };
template <class Yes, class No> struct Choice<false, Yes, No> { using Type = No; };
template <bool Condition, class Yes, class No>
using Choose = typename Choice<Condition, Yes, No>::Type;

template <class T> constexpr bool is_float = false;
template <> constexpr bool is_float<f32> = true;
template <> constexpr bool is_float<f64> = true;
template <class T> constexpr bool is_signed = T(-1) < T(1);

// For integer types.
template <class T> constexpr T greatest = T(~0ull >> (64 - 8 * sizeof(T) + is_signed<T>));
template <class T> constexpr T least = T(~greatest<T>);

// What a value is in a register. Narrow integers would be masked again after every step.
template <class T> using Register = Choose<(sizeof(T) < 4), i32, T>;

// Adjacent samples that move in one instruction; their address must be aligned to match.
template <class T, int Count>
struct alignas(sizeof(T) * Count < 16 ? sizeof(T) * Count : 16) Pack {
  T at[Count];
};

// A block sets `bytes` of shared memory to zero; they are a multiple of 16, and aligned to that.
__device__ __forceinline__ void clear_shared(void* start, u32 bytes) {
#pragma unroll 1
  for (u32 at = threadIdx.x; at < bytes / 16; at += blockDim.x) {
    Pack<u32, 4> zeros;
    for (u32& word : zeros.at) word = 0;
    static_cast<Pack<u32, 4>*>(start)[at] = zeros;
  }
}

template <class Wide> __device__ __forceinline__ bool is_aligned(const void* address) {
  return reinterpret_cast<u64>(address) % alignof(Wide) == 0;
}

// The assembler moves no work across this event, which only a profiler sees. Left alone, it spreads
// a long program over all the registers there are, and a few more.
__device__ __forceinline__ void keep_order() {
#ifdef __CUDA_ARCH__
  asm volatile("pmevent 0;");
#endif
}

template <class T> __device__ __forceinline__ T lesser(T a, T b) { return a < b ? a : b; }
template <class T> __device__ __forceinline__ T greater(T a, T b) { return a > b ? a : b; }

[[maybe_unused]] constexpr int warp_lanes = 32;
[[maybe_unused]] constexpr u32 whole_warp = 0xffffffffu;

// The shared memory whose size is given at launch.
extern __shared__ __align__(16) u8 dynamic_shared[];
