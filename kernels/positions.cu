// Runs a pixel program that is told each sample's position, as the noise generators are.
#include "convert.cuh"
#include "planes.cuh"

constexpr int position_threads = 256;
constexpr int tile_rows = 16, tile_samples = 64;

template <class Program, class In, class Out>
__global__ void __launch_bounds__(position_threads, 2)
    run_positioned(const In* __restrict__ images, Out* __restrict__ out,
                   const u32* __restrict__ corners, Planes planes,
                   typename Program::Parameters parameters) {
  const i64 image = batch_index();
  const u32 tiles_across = (planes.width() + tile_samples - 1) / tile_samples;
  const u32 sample = blockIdx.x % tiles_across * tile_samples + threadIdx.x % tile_samples;
  if (image >= planes.images || sample >= u32(planes.width())) return;
  const u32* corner = corners + 5 * image;
  const u32 column = corner[0] + sample / planes.channels, first_row = corner[1];
  const u32 channel = corner[2] + sample % planes.channels, low = corner[3], high = corner[4];
  const i32 top = blockIdx.x / tiles_across * tile_rows, end = lesser(top + tile_rows, planes.rows);

  // A generator is long enough to hide the load by itself, so unrolling would only cost registers.
#pragma unroll 1
  for (i32 row = top + threadIdx.x / tile_samples; row < end;
       row += position_threads / tile_samples) {
    const i64 at = planes.row_start(image, row) + sample;
    const auto put = [&](int, auto value) { out[at] = Out(value); };
    Program::run(images[at], column, first_row + row, channel, low, high, parameters, put);
  }
}
