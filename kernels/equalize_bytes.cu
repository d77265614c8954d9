// Local equalization of 256 levels, from the windows' histograms.
#include "sliding.cuh"

template <int Own>
__global__ void __launch_bounds__(warp_lanes, 1)
    equalize_bytes(const u8* __restrict__ images, u8* __restrict__ out, const u8* fills,
                   Planes planes, i32 rows, i32 columns, i32 run_rows) {
  __shared__ typename Sliding<Own>::Room room;
  const i64 image = batch_index();
  if (image >= planes.images) return;
  const Run run(planes, run_rows);
  const u32 fill = fills ? fills[image * planes.channels + run.channel] : 0;
  const ByteLines lines = run.lines(images, planes, image, rows, columns, fill, 0);
  Sliding<Own> windows(room, lines, rows, columns);
  const i32 lane = threadIdx.x, column = run.first_column + lane;
  const i32 sample = column * planes.channels + run.channel;
  images += planes.row_start(image, planes.top + run.first_row) + sample;
  out += planes.out_row_start(image, run.first_row) + sample;
#pragma unroll 1
  for (i32 y = 0; y < run.rows; ++y, images += planes.width(), out += planes.width()) {
    windows.move_to(y);
    if (column >= planes.columns) continue;
    u32 counted = rows * columns;
    if (planes.shrinks()) {
      counted = overlap(lines.top + y, rows, planes.rows) *
                overlap(lines.left + lane, columns, planes.columns);
    }
    windows.pivot_on(*images + 1);
    *out = u8((2 * 255 * lesser<u32>(windows.below(), counted) + counted) / (2 * counted));
  }
}
