// Runs a pixel program (see gpufilt/backends/cuda/programs/emitter.py) over runs of adjacent samples.
#include "epilogues.cuh"
#include "planes.cuh"

constexpr int pixel_threads = 256;

template <int Inputs> struct Runs {
  i64 lines, rows, width;
  i64 strides[Inputs][2];  // of each input, from image to image and from row to row
};

// No pointer is __restrict__, as an input may be the output. Naming a number of blocks keeps the
// compiler from spilling a long program to save registers.
template <class Program, class Result, class Epilogue, class... In>
__global__ void __launch_bounds__(pixel_threads, 2)
    run_pixels(typename Epilogue::Out* out, Epilogue epilogue, Runs<sizeof...(In)> runs,
               typename Program::Parameters parameters, const In*... inputs) {
  constexpr int samples = Program::samples_per_thread;
  const i64 line = batch_index();
  if (line >= runs.lines) return;
  const i64 image = runs.rows == 1 ? line : line / runs.rows, row = line - image * runs.rows;
  const i64 first = i64(blockIdx.x) * (pixel_threads * samples) + threadIdx.x;
  int index = 0;
  ((inputs += image * runs.strides[index][0] + row * runs.strides[index][1] + first, ++index), ...);
  out += line * runs.width + first;
  const i32 left = i32(lesser<i64>(runs.width - first, pixel_threads * samples));
  // All loads come before the first store, so that they are in flight together.
  Result results[samples] = {};
#pragma unroll
  for (int i = 0; i < samples; ++i) {
    if (i * pixel_threads >= left) continue;
    const u32 sample = u32(first) + i * pixel_threads;
    const Position position = {u32(image), u32(row), sample / Program::channels,
                               sample % Program::channels};
    const auto keep = [&](int, auto value) { results[i] = Result(value); };
    Program::run(inputs[i * pixel_threads]..., position, parameters, keep);
  }
#pragma unroll
  for (int i = 0; i < samples; ++i) {
    if (i * pixel_threads < left) out[i * pixel_threads] = epilogue(results[i]);
  }
}
