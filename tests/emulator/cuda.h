// CUDA C++ for g++: included before a kernel's source, which is compiled unchanged.
#pragma once
#include "runtime.h"

#define __global__
#define __device__
#define __host__
#define __constant__
#define __forceinline__ inline
#define __noinline__
#define __launch_bounds__(...)
#define __align__(bytes) __attribute__((aligned(bytes)))
// A block's threads are fibers of one host thread, so they share its thread-local storage.
#define __shared__ thread_local
#define threadIdx (emu::thread_index())
#define blockIdx (emu::block_index())
#define blockDim (emu::block_size())
#define gridDim (emu::grid_size())
#define memcpy __builtin_memcpy
#define EMU_UNCHECKED __attribute__((no_sanitize("thread")))

#define __syncthreads() void(emu::block_barrier(__LINE__, false))
#define __syncthreads_count(vote) emu::block_barrier(__LINE__, vote)
#define __syncthreads_or(vote) int(__syncthreads_count(vote) != 0)
#define __syncthreads_and(vote) int(__syncthreads_count(!(vote)) == 0)

namespace emu {

template <class To, class From> To bits(From value) {
  To result{};
  memcpy(&result, &value, sizeof(To) < sizeof(From) ? sizeof(To) : sizeof(From));
  return result;
}

inline int lane() { return (threadIdx.x + blockDim.x * (threadIdx.y + blockDim.y * threadIdx.z)) % 32; }

// A source outside the lane's own group of `width` lanes means the lane itself.
template <class T> T shuffle(unsigned mask, T value, int source, int width) {
  if (source < 0 || source / width != lane() / width) source = lane();
  return bits<T>(warp_shuffle(mask, bits<unsigned long long>(value), source));
}

template <class T, class Update> EMU_UNCHECKED T update(T* address, Update updated) {
  check_access(address, sizeof(T), atomic);
  const T old = *address;
  *address = updated(old);
  return old;
}

template <int Bits, class Function> unsigned by_field(unsigned a, unsigned b, Function function) {
  constexpr unsigned mask = (1u << Bits) - 1;
  unsigned result = 0;
  for (int at = 0; at < 32; at += Bits) result |= (function(a >> at & mask, b >> at & mask) & mask) << at;
  return result;
}

template <class T> struct Is { using Type = T; };

}  // namespace emu

inline void __syncwarp(unsigned mask = ~0u) { emu::warp_barrier(mask); }
inline unsigned __ballot_sync(unsigned mask, int vote) { return emu::warp_match(mask, vote != 0, 1); }
inline int __any_sync(unsigned mask, int vote) { return __ballot_sync(mask, vote) != 0; }
inline int __all_sync(unsigned mask, int vote) { return __ballot_sync(mask, !vote) == 0; }
template <class T> unsigned __match_any_sync(unsigned mask, T value) {
  return emu::warp_match(mask, emu::bits<unsigned long long>(value), emu::bits<unsigned long long>(value));
}
template <class T> T __shfl_sync(unsigned mask, T value, int source, int width = 32) {
  return emu::shuffle(mask, value, (emu::lane() & -width) + (source & (width - 1)), width);
}
template <class T> T __shfl_up_sync(unsigned mask, T value, unsigned delta, int width = 32) {
  return emu::shuffle(mask, value, emu::lane() - int(delta), width);
}
template <class T> T __shfl_down_sync(unsigned mask, T value, unsigned delta, int width = 32) {
  return emu::shuffle(mask, value, emu::lane() + int(delta), width);
}
template <class T> T __shfl_xor_sync(unsigned mask, T value, int flipped, int width = 32) {
  return emu::shuffle(mask, value, emu::lane() ^ flipped, width);
}

#define EMU_ATOMIC(name, updated)                                            \
  template <class T> T name(T* address, typename emu::Is<T>::Type value) {   \
    return emu::update(address, [=](T old) -> T { return updated; });        \
  }
EMU_ATOMIC(atomicAdd, old + value)
EMU_ATOMIC(atomicSub, old - value)
EMU_ATOMIC(atomicMin, value < old ? value : old)
EMU_ATOMIC(atomicMax, value > old ? value : old)
EMU_ATOMIC(atomicAnd, old & value)
EMU_ATOMIC(atomicOr, old | value)
EMU_ATOMIC(atomicXor, old ^ value)
EMU_ATOMIC(atomicExch, value)

#define EMU_PACKED(name, bits, field)                                               \
  inline unsigned name(unsigned x, unsigned y) {                                    \
    return emu::by_field<bits>(x, y, [](unsigned a, unsigned b) { return field; }); \
  }
EMU_PACKED(__vminu2, 16, a < b ? a : b)
EMU_PACKED(__vmaxu2, 16, a > b ? a : b)
EMU_PACKED(__vabsdiffu4, 8, a > b ? a - b : b - a)

inline unsigned __byte_perm(unsigned x, unsigned y, unsigned selector) {
  const unsigned long long bytes = x | (unsigned long long)y << 32;
  unsigned result = 0;
  for (int i = 0; i < 4; ++i) result |= unsigned(bytes >> 8 * (selector >> 4 * i & 7) & 255) << 8 * i;
  return result;
}
inline unsigned __funnelshift_r(unsigned low, unsigned high, unsigned shift) {
  return (low | (unsigned long long)high << 32) >> (shift & 31);
}
template <class Byte, class Word> Word dot_of_bytes(Word a, Word b, Word sum) {
  for (int at = 0; at < 32; at += 8) sum += Byte(a >> at) * Byte(b >> at);
  return sum;
}
inline int __dp4a(int a, int b, int sum) { return dot_of_bytes<signed char>(a, b, sum); }
inline unsigned __dp4a(unsigned a, unsigned b, unsigned sum) { return dot_of_bytes<unsigned char>(a, b, sum); }
inline unsigned __dp2a_lo(unsigned a, unsigned b, unsigned sum) {
  return sum + (a & 0xffff) * (b & 255) + (a >> 16) * (b >> 8 & 255);
}
template <class T> T __ldg(const T* address) { return *address; }
inline float rsqrtf(float x) { return float(1 / __builtin_sqrt(x)); }
inline float fmaxf(float x, float y) { return __builtin_fmaxf(x, y); }
inline int __popc(unsigned x) { return __builtin_popcount(x); }
inline int __popcll(unsigned long long x) { return __builtin_popcountll(x); }
inline int __clz(int x) { return x ? __builtin_clz(x) : 32; }
inline int __clzll(long long x) { return x ? __builtin_clzll(x) : 64; }
inline int __ffs(int x) { return __builtin_ffs(x); }
inline int __ffsll(long long x) { return __builtin_ffsll(x); }
inline unsigned __umulhi(unsigned a, unsigned b) { return (unsigned long long)a * b >> 32; }
inline unsigned long long __umul64hi(unsigned long long a, unsigned long long b) {
  return (unsigned __int128)a * b >> 64;
}
inline int __float2int_rn(float x) {
  return x != x ? 0 : x >= 0x1p31f ? 0x7fffffff : x <= -0x1p31f ? ~0x7fffffff : int(__builtin_rintf(x));
}

#define EMU_MATH(name)                                                                       \
  template <class... More> float name(float x, More... more) { return __builtin_##name##f(x, more...); } \
  template <class... More> double name(double x, More... more) { return __builtin_##name(x, more...); }
EMU_MATH(sqrt) EMU_MATH(fabs) EMU_MATH(floor) EMU_MATH(rint) EMU_MATH(fma) EMU_MATH(exp)
EMU_MATH(log) EMU_MATH(pow) EMU_MATH(sin) EMU_MATH(cos) EMU_MATH(atan2)
EMU_MATH(tan) EMU_MATH(asin) EMU_MATH(acos) EMU_MATH(atan) EMU_MATH(sinh) EMU_MATH(cosh)
EMU_MATH(tanh) EMU_MATH(log2) EMU_MATH(log10)

// Reading a kernel's signature, and calling it with an array of pointers to its arguments.
namespace emu {

template <class T> struct Parameter {
  static constexpr int pointer = 0, kind = 'V', size = sizeof(T);
};
template <class T> struct Parameter<const T> : Parameter<T> {};
template <class T> struct Parameter<T*> : Parameter<T> {
  static constexpr int pointer = 1;
};
#define EMU_KIND(T, letter)                                               \
  template <> struct Parameter<T> {                                       \
    static constexpr int pointer = 0, kind = letter, size = sizeof(T);    \
  };
EMU_KIND(bool, 'b') EMU_KIND(float, 'f') EMU_KIND(double, 'f')
EMU_KIND(signed char, 'i') EMU_KIND(short, 'i') EMU_KIND(int, 'i') EMU_KIND(long long, 'i')
EMU_KIND(unsigned char, 'u') EMU_KIND(unsigned short, 'u') EMU_KIND(unsigned, 'u')
EMU_KIND(unsigned long long, 'u')

template <int...> struct Indices {};
static thread_local char anchor;

template <auto Function> struct Entry;
template <class... P, void (*Function)(P...)> struct Entry<Function> {
  template <int... I> static EMU_UNCHECKED void call(void** arguments, Indices<I...>) {
    Function(*static_cast<P*>(arguments[I])...);
  }
  static EMU_UNCHECKED void run(void** arguments) {
    call(arguments, Indices<__integer_pack(int(sizeof...(P)))...>());
  }
  static constexpr int parameters[][3] = {{Parameter<P>::pointer, Parameter<P>::kind, Parameter<P>::size}...};
  static constexpr Kernel kernel = {run, []() -> void* { return &anchor; }, sizeof...(P), parameters[0]};
};

}  // namespace emu
