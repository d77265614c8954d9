// The orthonormal DCT-II of eight values, rounded in the same order as on the CPU.
#pragma once
#include "types.cuh"

template <class F> struct Dct {
  // cos(k pi / 16) / 2
  static constexpr F c1 = F(0.4903926402016152), c2 = F(0.46193976625564337);
  static constexpr F c3 = F(0.4157348061512726), c4 = F(0.3535533905932738);
  static constexpr F c5 = F(0.27778511650980114), c6 = F(0.19134171618254492);
  static constexpr F c7 = F(0.09754516100806417);

  // The odd half's matrix is symmetric, so it serves both directions.
  static __device__ __forceinline__ Pack<F, 4> odd_half(F a, F b, F c, F d) {
    return {{fma(a, c1, fma(b, c3, fma(c, c5, d * c7))),
             fma(a, c3, fma(b, -c7, fma(c, -c1, d * -c5))),
             fma(a, c5, fma(b, -c1, fma(c, c7, d * c3))),
             fma(a, c7, fma(b, -c5, fma(c, c3, d * -c1)))}};
  }

  static __device__ __forceinline__ Pack<F, 8> forward(const Pack<F, 8>& values) {
    const F* x = values.at;
    const F s0 = x[0] + x[7], s1 = x[1] + x[6], s2 = x[2] + x[5], s3 = x[3] + x[4];
    const F outer = s0 + s3, inner = s1 + s2, wide = s0 - s3, narrow = s1 - s2;
    const Pack<F, 4> odd = odd_half(x[0] - x[7], x[1] - x[6], x[2] - x[5], x[3] - x[4]);
    return {{(outer + inner) * c4, odd.at[0], fma(wide, c2, narrow * c6), odd.at[1],
             (outer - inner) * c4, odd.at[2], fma(wide, c6, narrow * -c2), odd.at[3]}};
  }

  static __device__ __forceinline__ Pack<F, 8> inverse(const Pack<F, 8>& coefficients) {
    const F* y = coefficients.at;
    const F outer = (y[0] + y[4]) * c4, inner = (y[0] - y[4]) * c4;
    const F wide = fma(y[2], c2, y[6] * c6), narrow = fma(y[2], c6, y[6] * -c2);
    const F s0 = outer + wide, s1 = inner + narrow, s2 = inner - narrow, s3 = outer - wide;
    const Pack<F, 4> odd = odd_half(y[1], y[3], y[5], y[7]);
    const F* d = odd.at;
    return {{s0 + d[0], s1 + d[1], s2 + d[2], s3 + d[3],
             s3 - d[3], s2 - d[2], s1 - d[1], s0 - d[0]}};
  }
};
