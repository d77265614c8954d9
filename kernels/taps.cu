// Runs any window program: with loops, volumes, several inputs or outputs, or whole pixels.
//
// A thread makes one output and reads its taps from the images, where its neighbours' have brought
// them into the level-1 cache. walk.cu and windows.cu are faster for what they take.
#include "epilogues.cuh"
#include "planes.cuh"

constexpr int tap_tile_rows = 8, tap_tile_width = 32;

// Where a thread's output lies.
struct Place {
  const Volumes& volumes;
  i64 image;
  i32 at[3], channel;

  // Where the pixels `offset` away on an axis come from; -1 for nowhere.
  __device__ __forceinline__ i32 along(int axis, i32 offset) const {
    const i32 index = volumes.halo[axis] + at[axis] + offset;
    return source_index(index, volumes.sides[axis], volumes.modes[axis]);
  }

  template <int Channels, class Staged, class T>
  __device__ __forceinline__ Staged tap(const T* __restrict__ pixels, Staged fill, i32 slice,
                                        i32 row, i32 column, i32 channel) const {
    if ((slice | row | column) < 0) return fill;
    const i64 line = (image * volumes.sides[0] + slice) * volumes.sides[1] + row;
    return to_staged<Staged>(pixels[(line * volumes.sides[2] + column) * Channels + channel]);
  }

  // The output's own sample in an array of the outputs' shape.
  template <int Channels> __device__ __forceinline__ i64 own(i32 channel) const {
    const i64 line = (image * volumes.out_sides[0] + at[0]) * volumes.out_sides[1] + at[1];
    return (line * volumes.out_sides[2] + at[2]) * Channels + channel;
  }
};

// `Program::threads_per_pixel` is the channels, or 1 where one run gives them all.
template <class Program, class Epilogue, class... Arrays>
__global__ void __launch_bounds__(tap_tile_rows* tap_tile_width, 1)
    run_taps(Volumes volumes, Epilogue epilogue, typename Program::Parameters parameters,
             Arrays*... arrays) {
  constexpr int each = Program::threads_per_pixel;
  const i32 width = volumes.out_sides[2] * each;
  const u32 tiles_across = (width + tap_tile_width - 1) / tap_tile_width;
  const i32 row = blockIdx.x / tiles_across * tap_tile_rows + threadIdx.x / tap_tile_width;
  const i32 sample = blockIdx.x % tiles_across * tap_tile_width + threadIdx.x % tap_tile_width;
  const i64 image = batch_index() / volumes.out_sides[0];
  if (image >= volumes.count || row >= volumes.out_sides[1] || sample >= width) return;
  const i32 slice = i32(batch_index() - image * volumes.out_sides[0]);
  const Place place = {volumes, image, {slice, row, sample / each}, sample % each};
  Program::run(place, arrays..., parameters, epilogue);
}
