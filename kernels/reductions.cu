// Reduces a pixel program's terms over pieces of each plane. There are no atomics, and a block
// always combines in one order, so every run gives the same bits.
#include "convert.cuh"
#include "planes.cuh"

// A multiple of 12, so that with one to four channels a thread stays with one.
constexpr int reduction_threads = 192;
constexpr int piece_samples = 32 * reduction_threads;

template <int Inputs> struct Batch {
  i64 images, length;
  i64 strides[Inputs];  // from image to image
};

// `Program::Totals` holds the running totals; `partials` is (images, pieces, channels, totals).
template <class Program, class... In>
__global__ void __launch_bounds__(reduction_threads, 2)
    reduce_pixels(f64* __restrict__ partials, Batch<sizeof...(In)> batch,
                  typename Program::Parameters parameters, const In*... inputs) {
  constexpr int channels = Program::channels, count = Program::totals;
  __shared__ f64 room[count][reduction_threads];
  const i64 image = batch_index(), first = i64(blockIdx.x) * piece_samples;
  if (image >= batch.images) return;
  int index = 0;
  ((inputs += image * batch.strides[index++] + first), ...);
  const i32 samples = i32(lesser<i64>(batch.length - first, piece_samples));
  const Position position = {u32(image), 0, 0, threadIdx.x % channels};
  typename Program::Totals totals;
#pragma unroll 4
  for (i32 i = threadIdx.x; i < samples; i += reduction_threads) {
    Program::run(inputs[i]..., position, parameters,
                 [&](int which, auto term) { totals.take(which, term); });
  }
#pragma unroll
  for (int which = 0; which < count; ++which) room[which][threadIdx.x] = totals.get(which);
  __syncthreads();
  // Halving by multiples of 12 keeps the channels apart.
  for (int half = reduction_threads / 2; half >= 12; half /= 2) {
#pragma unroll
    for (int which = 0; which < count; ++which) {
      f64* own = room[which] + threadIdx.x;
      if (int(threadIdx.x) < half) *own = totals.combine(which, *own, own[half]);
    }
    __syncthreads();
  }
  if (threadIdx.x >= channels) return;
#pragma unroll
  for (int which = 0; which < count; ++which) {
    f64 total = room[which][threadIdx.x];
    for (int at = threadIdx.x + channels; at < 12; at += channels) {
      total = totals.combine(which, total, room[which][at]);
    }
    partials[((image * gridDim.x + blockIdx.x) * channels + threadIdx.x) * count + which] = total;
  }
}
