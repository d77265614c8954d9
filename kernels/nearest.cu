// The mean of the values nearest to a pixel's own, for windows too large for a window program.
//
// A thread bisects for the k-th distance of its window, which it reads again in each round; its
// neighbours in the warp read the same cache lines.
#include "tiles.cuh"

constexpr int nearest_threads = 128;

struct Nearest {
  i32 taps, k;
};

// `Gap` holds every pixel and distance. `offsets` lists each tap's row and sample.
template <class T, class Gap>
__global__ void __launch_bounds__(nearest_threads)
    nearest_means(const T* __restrict__ images, f64* __restrict__ out,
                  const i32* __restrict__ offsets, const f64* __restrict__ weights, Planes planes,
                  Nearest nearest, Gap fill) {
  const i64 image = batch_index();
  const u32 blocks_across = (planes.width() + nearest_threads - 1) / nearest_threads;
  const i32 row = blockIdx.x / blocks_across;
  const i32 sample = blockIdx.x % blocks_across * nearest_threads + threadIdx.x;
  if (image >= planes.images || sample >= planes.width()) return;
  const Extended<T, Gap> source(images, planes, image, planes.channels, fill);
  const Gap x = source.sample_at(planes.top + row, sample);
  const auto each_tap = [&](auto visit) {
#pragma unroll 1
    for (i32 tap = 0; tap < nearest.taps; ++tap) {
      const Gap value =
          source.sample_at(planes.top + row + offsets[2 * tap], sample + offsets[2 * tap + 1]);
      const Gap gap = fabs(value - x);
      visit(tap, value, gap > 0 ? gap : Gap(0));  // also where infinities or NaN made it NaN
    }
  };

  Gap low = 0, limit = 0, not_a_number = x;
  each_tap([&](i32, Gap value, Gap gap) {
    limit = greater(limit, gap);
    if (value != value) not_a_number = value;
  });
  while (low < limit) {
    // The bits order as the gaps do. Each round moves a bound onto a gap, so few are needed.
    const Key<Gap> bits = same_bits<Key<Gap>>(low);
    const Gap middle = same_bits<Gap>(bits + (same_bits<Key<Gap>>(limit) - bits) / 2);
    i32 within = 0;
    Gap below = low, beyond = limit;
    each_tap([&](i32, Gap, Gap gap) {
      within += gap <= middle;
      if (gap <= middle) below = greater(below, gap);
      else beyond = lesser(beyond, gap);
    });
    if (within >= nearest.k) limit = below;
    if (within <= nearest.k) low = beyond;
  }

  // Nearer values first; then, at the limit, lower ones; then the rest.
  f64 total = 0, weight = 0;
  i32 wanted = nearest.k;
#pragma unroll 1
  for (int turn = 0; turn < 3 && wanted > 0; ++turn) {
    each_tap([&](i32 tap, Gap value, Gap gap) {
      if (gap > limit || wanted == 0 || turn != (gap < limit ? 0 : value < x ? 1 : 2)) return;
      --wanted;
      total += f64(value) * weights[tap];
      weight += weights[tap];
    });
  }
  out[planes.out_row_start(image, row) + sample] =
      not_a_number != not_a_number ? f64(not_a_number) : total / weight;
}
