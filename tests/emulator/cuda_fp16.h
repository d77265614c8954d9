// The little of CUDA's half-precision header that the kernels use.
#pragma once

struct __half {
  unsigned short bits;
};
struct alignas(4) __half2 {
  __half x, y;
};

inline __half __ushort_as_half(unsigned short bits) { return {bits}; }
inline __half2 __halves2half2(__half x, __half y) { return {x, y}; }

namespace emu {
// Halves order as sign and magnitude. A NaN loses both min and max.
inline __half pick(__half a, __half b, bool greater) {
  const auto rank = [](__half h) { return h.bits & 0x8000 ? ~(h.bits & 0x7fff) : int(h.bits); };
  if ((a.bits & 0x7fff) > 0x7c00) return b;
  if ((b.bits & 0x7fff) > 0x7c00) return a;
  return (rank(a) > rank(b)) == greater ? a : b;
}
}  // namespace emu

inline __half2 __hmin2(__half2 a, __half2 b) {
  return {emu::pick(a.x, b.x, false), emu::pick(a.y, b.y, false)};
}
inline __half2 __hmax2(__half2 a, __half2 b) {
  return {emu::pick(a.x, b.x, true), emu::pick(a.y, b.y, true)};
}
