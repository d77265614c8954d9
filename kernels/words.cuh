// Moving a thread's stretch of a row as 32-bit words, and the samples in those.
#pragma once
#include "convert.cuh"

template <class T> constexpr int per_word = 4 / sizeof(T);
template <class T> using Bits = Choose<sizeof(T) == 1, u8, Choose<sizeof(T) == 2, u16, u32>>;

template <int Count> __device__ __forceinline__ void load_pack(u32* words, const u32* source) {
  const auto pack = *reinterpret_cast<const Pack<u32, Count>*>(source);
#pragma unroll
  for (int i = 0; i < Count; ++i) words[i] = pack.at[i];
}

// Word `Lead` of the source is aligned to `Widest` words.
template <int Widest, int Lead, int Count>
__device__ __forceinline__ void load_aligned(u32 (&words)[Count], const void* source) {
#pragma unroll
  for (int i = 0; i < Count; ++i) {
    const auto start = [&](int size) { return Lead + ((i - Lead) & -size); };
    const auto fits = [&](int size) {
      return size <= Widest && start(size) >= 0 && start(size) + size <= Count;
    };
    const u32* place = static_cast<const u32*>(source) + i;
    if (fits(4)) {
      if (start(4) == i) load_pack<4>(words + i, place);
    } else if (fits(2)) {
      if (start(2) == i) load_pack<2>(words + i, place);
    } else {
      words[i] = *place;
    }
  }
}

// The four bytes from byte `skipped` of `low` on.
__device__ __forceinline__ u32 straddling(u32 low, u32 high, u32 skipped) {
  return __funnelshift_r(low, high, 8 * skipped);
}

// For samples smaller than a word, this reads up to four bytes beyond either end.
template <class T, int Count>
__device__ __forceinline__ void load_anywhere(u32 (&words)[Count], const T* source) {
  const u32 skipped = sizeof(T) < 4 ? reinterpret_cast<u64>(source) % 4 : 0;
  const u32* place = reinterpret_cast<const u32*>(reinterpret_cast<const u8*>(source) - skipped);
#pragma unroll
  for (int i = 0; i < Count; ++i) {
    words[i] = sizeof(T) < 4 ? straddling(place[i], place[i + 1], skipped) : place[i];
  }
}

template <int Widest, int Count>
__device__ __forceinline__ void store_aligned(void* target, const u32 (&words)[Count]) {
#pragma unroll
  for (int first = 0; first < Count; first += Widest) {
    Pack<u32, Widest> pack;
#pragma unroll
    for (int i = 0; i < Widest; ++i) pack.at[i] = words[first + i];
    static_cast<Pack<u32, Widest>*>(target)[first / Widest] = pack;
  }
}

// Whole words where the target has them, and a byte or two at either end.
template <class T, int Count>
__device__ __forceinline__ void store_anywhere(T* target, const u32 (&words)[Count]) {
  u8* const bytes = reinterpret_cast<u8*>(target);
  const u32 head = sizeof(T) < 4 ? -u32(reinterpret_cast<u64>(target)) % 4 : 0;
  const bool is_odd = sizeof(T) == 1 && head % 2;
  u32* const whole = reinterpret_cast<u32*>(bytes + head);
#pragma unroll
  for (int i = 0; i + 1 < Count; ++i) whole[i] = straddling(words[i], words[i + 1], head);
  const u32 rest = straddling(words[Count - 1], 0, head);
  if (head == 0) whole[Count - 1] = rest;
  if (head == 1 || head == 2) *reinterpret_cast<u16*>(whole + Count - 1) = u16(rest);
  if (head >= 2) reinterpret_cast<u16*>(whole)[-1] = u16(straddling(words[0], 0, head - 2));
  if (is_odd) bytes[0] = u8(words[0]), bytes[4 * Count - 1] = u8(words[Count - 1] >> 24);
}

template <class T> __device__ __forceinline__ Register<T> sample_in(const u32* words, int at) {
  const u32 word = words[at / per_word<T>];
  if constexpr (sizeof(T) == 1 && !is_signed<T>) return __byte_perm(word, 0, 0x4440 + at % 4);
  return same_bits<T>(Bits<T>(word >> at % per_word<T> * 8 * sizeof(T)));
}

// The same for a byte that becomes a float, which the conversion can pick out by itself.
__device__ __forceinline__ f32 byte_as_float(const u32* words, int at) {
#ifdef __CUDA_ARCH__
  f32 value;
  asm("{ .reg .b32 t; bfe.u32 t, %1, %2, 8; cvt.rn.f32.u8 %0, t; }"
      : "=f"(value)
      : "r"(words[at / 4]), "r"(at % 4 * 8));
  return value;
#else
  return sample_in<u8>(words, at);
#endif
}

// Two unsigned samples, an even number apart, in the halves of a word.
template <class T> __device__ __forceinline__ u32 pair_in(const u32* words, int low, int high) {
  const u32 first = words[low / per_word<T>], second = words[high / per_word<T>];
  if constexpr (sizeof(T) == 2) {
    return __byte_perm(first, second, low % 2 ? 0x7632 : 0x5410);
  } else {
    // The neighbouring pair has the same four bytes.
    const u32 four = __byte_perm(first, second, 0x5410 + (low & 2) * 0x11 + (high & 2) * 0x1100);
    return __byte_perm(four, 0, low % 2 ? 0x4341 : 0x4240);
  }
}

// Packs the low bits of `values`.
template <class T, int Count>
__device__ __forceinline__ void pack_samples(u32 (&words)[Count], const u32* values) {
#pragma unroll
  for (int i = 0; i < Count; ++i, values += per_word<T>) {
    if constexpr (sizeof(T) == 1) {
      const u32 low = __byte_perm(values[0], values[1], 0x40);
      words[i] = __byte_perm(low, __byte_perm(values[2], values[3], 0x40), 0x5410);
    } else {
      words[i] = sizeof(T) == 2 ? __byte_perm(values[0], values[sizeof(T) == 2], 0x5410) : *values;
    }
  }
}

// The low halves of `pairs` fill the first half of the words, and the high ones the second.
template <class T, int Count>
__device__ __forceinline__ void pack_pairs(u32 (&words)[Count], const u32* pairs) {
  const auto two = [&](int at) {
    return sizeof(T) == 1 ? pairs[2 * at] + pairs[2 * at + 1] * 256 : pairs[at];
  };
  if constexpr (Count == 1) words[0] = two(0);
#pragma unroll
  for (int i = 0; i < Count / 2; ++i) {
    words[i] = __byte_perm(two(2 * i), two(2 * i + 1), 0x5410);
    words[i + Count / 2] = __byte_perm(two(2 * i), two(2 * i + 1), 0x7632);
  }
}
