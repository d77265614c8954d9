// Windows that grow until their median is no extreme: see gpufilt/backends/primitives/growth.py.
//
// A thread takes one sample and adds ring after ring, counting how often the extremes occur. Only
// an impulse then needs the median, which is found by bisecting the window's range.
#include "tiles.cuh"

constexpr int growth_threads = 128;

struct Radii {
  i32 settled, most;
};

template <class T>
__global__ void __launch_bounds__(growth_threads, 4)
    grow_medians(const T* __restrict__ images, T* __restrict__ out, Planes planes, Key<T> fill,
                 Radii radii) {
  using Held = Register<Key<T>>;
  const i64 image = batch_index();
  const u32 stretches = (planes.width() + growth_threads - 1) / growth_threads;
  const i32 row = blockIdx.x / stretches;
  const i32 sample = blockIdx.x % stretches * growth_threads + threadIdx.x;
  if (image >= planes.images || sample >= planes.width()) return;
  const Extended<T, Key<T>> source(images, planes, image, planes.channels, fill);
  const auto key_at = [&](i32 down, i32 across) -> Held {
    const Held key = source.sample_at(row + down, sample + across * planes.channels);
    if constexpr (is_float<T>) {
      if (key == -1) return 0;  // -0 counts as 0
    }
    return key;
  };

  const Held own = key_at(0, 0);
  Held low = own, high = own;
  i32 lows = 1, highs = 1, radius = 0, half;
  bool has_nan, stops;
  do {
    ++radius;
#pragma unroll 1
    for (i32 down = -radius; down <= radius; ++down) {
      const i32 step = down == -radius || down == radius ? 1 : 2 * radius;
#pragma unroll 1
      for (i32 across = -radius; across <= radius; across += step) {
        const Held key = key_at(down, across);
        lows = key < low ? 1 : lows + (key == low);
        highs = key > high ? 1 : highs + (key == high);
        low = lesser(low, key), high = greater(high, key);
      }
    }
    half = 2 * radius * (radius + 1);
    has_nan = is_float<T> && high == greatest<Key<T>>;
    stops = lows <= half && highs <= half;
  } while (!stops && !has_nan && radius < radii.most);
  if (radius <= radii.settled) return;

  if (has_nan || highs > half) {
    low = high;
  } else if (stops && low < own && own < high) {
    low = own;
  } else if (stops) {
    while (low < high) {
      const Held middle = (low & high) + ((low ^ high) >> 1);
      Held below = low, above = high;
      i32 count = 0;
#pragma unroll 1
      for (i32 down = -radius; down <= radius; ++down) {
#pragma unroll 1
        for (i32 across = -radius; across <= radius; ++across) {
          const Held key = key_at(down, across);
          count += key <= middle;
          if (key <= middle) below = greater(below, key);
          if (key > middle) above = lesser(above, key);
        }
      }
      if (count > half) high = below;
      if (count <= half) low = above;
    }
  }
  const i64 at = planes.row_start(image, row) + sample;
  out[at] = low == own && !has_nan ? images[at] : from_key<T>(Key<T>(low));
}
