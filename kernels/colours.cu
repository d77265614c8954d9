// The brightness of RGB and RGBA pixels. A thread takes one pixel.
#include "types.cuh"

constexpr int colour_threads = 256;

template <class T> __device__ __forceinline__ T brightest_of(const T* pixel) {
  // `greater` gives its second operand if either is NaN.
  const T most = pixel[0] != pixel[0] ? pixel[0] : greater(pixel[0], pixel[1]);
  return most != most ? most : greater(most, pixel[2]);
}

template <class T>
__global__ void __launch_bounds__(colour_threads)
    brightest(const T* __restrict__ images, T* __restrict__ out, i64 pixels, i32 channels) {
  const i64 pixel = i64(blockIdx.x) * colour_threads + threadIdx.x;
  if (pixel < pixels) out[pixel] = brightest_of(images + pixel * channels);
}

template <class T>
__global__ void __launch_bounds__(colour_threads)
    relight(const T* __restrict__ images, T* __restrict__ out, const T* __restrict__ target,
            i64 pixels, i32 channels, T low, T high) {
  const i64 pixel = i64(blockIdx.x) * colour_threads + threadIdx.x;
  if (pixel >= pixels) return;
  images += pixel * channels, out += pixel * channels;
  const T most = brightest_of(images), after = target[pixel];
#pragma unroll
  for (int channel = 0; channel < 3; ++channel) {
    const T value = images[channel];
    if constexpr (is_float<T>) {
      out[channel] = value < most && most > 0 ? T(value / most) * after : after;
    } else {
      using Product = Choose<sizeof(T) <= 2, u32, u64>;
      const auto above = [&](T level) { return u32(lesser(greater(level, low), high)) - u32(low); };
      // `after` is not clamped: with more levels than came in, it lies beyond `high`.
      const Product before = above(most), scaled = Product(above(value)) * (u32(after) - u32(low));
      out[channel] = before ? T(u64(low) + (scaled + before / 2) / before) : after;
    }
  }
  if (channels == 4) out[3] = images[3];
}
