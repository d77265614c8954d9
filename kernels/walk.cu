// The fast schedule for a straight-line window program: threads share nothing, and never wait.
//
// A thread owns a strip of adjacent samples and walks down a run of rows, a group at a time. It
// loads each row once, as words, and keeps in registers what later rows will need. Strips that
// touch the border have warps of their own, so that the others never wait for their slower loads.
#include "epilogues.cuh"
#include "pairs.cuh"
#include "planes.cuh"
#include "words.cuh"

constexpr int walk_threads = 64;

// As `_strips` in gpufilt/backends/cuda/programs/walk.py packs it.
struct Strips {
  i32 run, runs;                 // a thread's rows, and how many of those cover the result's
  i32 first_inner, inner, edge;  // of the strips in a row
  i32 inner_threads, first_edge_thread, threads;
};

// A word of a row that is extended through the border; no row, if `line` is null.
template <class T, int Channels>
__device__ __forceinline__ u32 word_at(const T* line, i32 sample, i32 columns, i32 mode, T fill) {
  u32 word = 0;
  const auto put = [&](int i, T value) {
    word |= u32(same_bits<Bits<T>>(value)) << 8 * sizeof(T) * i;
  };
  if (line && sample >= 0 && sample + per_word<T> <= columns * Channels) {
#pragma unroll
    for (int i = 0; i < per_word<T>; ++i) put(i, line[sample + i]);
    return word;
  }
#pragma unroll 1
  for (int i = 0; i < per_word<T>; ++i) {
    const i32 source = source_sample(sample + i, columns, Channels, mode);
    put(i, line && source >= 0 ? line[source] : fill);
  }
  return word;
}

template <class T> __device__ constexpr int widest_pack(int samples) {
  return samples / per_word<T> % 4 == 0 ? 4 : samples / per_word<T> % 2 == 0 ? 2 : 1;
}

// An output in the low bits of a word. An integer's others need not be cleared.
template <class Result, class Epilogue, class Value>
__device__ __forceinline__ u32 low_bits(const Epilogue& epilogue, Value value) {
  return same_bits<Bits<typename Epilogue::Out>>(epilogue(Result(value)));
}
template <class Result> __device__ __forceinline__ u32 low_bits(const Unchanged<Result>&, i32 value) {
  return value;
}

// With `Aligned`, every strip is whole and starts where its widest load and store may.
template <class Program, class T, class Result, class Epilogue, bool Aligned, int Blocks>
__global__ void __launch_bounds__(walk_threads, Blocks)
    walk_strips(const T* __restrict__ images, typename Epilogue::Out* __restrict__ out,
                Epilogue epilogue, Volumes volumes, Strips strips, T fill,
                typename Program::Parameters parameters) {
  using Out = typename Epilogue::Out;
  constexpr int samples = Program::samples, rows = Program::rows, lead = Program::lead;
  u32 thread = blockIdx.x * walk_threads + threadIdx.x;
  const bool is_edge = thread >= u32(strips.inner_threads);
  if (is_edge && (thread < u32(strips.first_edge_thread) || thread >= u32(strips.threads))) return;
  if (is_edge) thread -= strips.first_edge_thread;
  const u32 across = is_edge ? strips.edge : strips.inner, band = thread / across;
  i32 strip = thread % across;
  strip += !is_edge ? strips.first_inner : strip < strips.first_inner ? 0 : strips.inner;
  const u32 plane = band / strips.runs, image = Program::is_flat ? plane : plane / volumes.out_sides[0];
  const i32 slice = Program::is_flat ? 0 : plane - image * volumes.out_sides[0] + volumes.halo[0];
  const i32 height = volumes.sides[1], width = volumes.sides[2] * Program::channels;
  const i32 first_row = band % strips.runs * strips.run;
  const i32 stop = lesser(first_row + strips.run, volumes.out_sides[1]);
  // The last strip overlaps its neighbour.
  const i32 first = Aligned ? strip * samples : lesser(strip * samples, width - samples);
  const auto line_at = [&](i32 slice, i32 row) {
    return images + ((i64(image) * volumes.sides[0] + slice) * height + row) * width;
  };
  const bool is_inner =
      !is_edge && slice + Program::front >= 0 && slice + Program::back < volumes.sides[0];
  const u32 inner_rows = is_inner ? greater(height - Program::bottom + Program::top, 0) : 0;
  const T* const corner = line_at(slice, 0) + first - lead;

  // Registers cannot be indexed, so at the border a loop passes its words through here.
  __shared__ u32 gathered[Program::words][walk_threads];
  typename Program::State state = {};
  const auto step = [&](i32 row, auto put) {
    u32 words[Program::lines][Program::words];
    row += volumes.halo[1];
    if (u32(row + Program::top) < inner_rows) {
      Program::each_line([&](int line, int deeper, int down) {
        const T* source = rows_below(corner + i64(deeper) * height * width, row + down, width);
        if constexpr (Aligned) {
          load_aligned<widest_pack<T>(samples), lead / per_word<T>>(words[line], source);
        } else {
          load_anywhere(words[line], source);
        }
      });
    } else {
      Program::each_line([&](int line, int deeper, int down) {
        const i32 z = deeper ? source_index(slice + deeper, volumes.sides[0], volumes.modes[0]) : slice;
        const i32 y = source_index(row + down, height, volumes.modes[1]);
        const T* source = (z | y) < 0 ? nullptr : line_at(z, y);
#pragma unroll 1
        for (int i = 0; i < Program::words; ++i) {
          gathered[i][threadIdx.x] = word_at<T, Program::channels>(
              source, first - lead + i * per_word<T>, volumes.sides[2], volumes.modes[2], fill);
        }
#pragma unroll
        for (int i = 0; i < Program::words; ++i) words[line][i] = gathered[i][threadIdx.x];
      });
    }
    Program::run(words, state, parameters, put);
  };

#pragma unroll 1
  for (int group = Program::warm_up; group > 0; --group) {
    step(first_row - group * rows, [](int, auto) {});
  }
  out += i64(plane) * volumes.out_sides[1] * width + first;
#pragma unroll 1
  for (i32 row = first_row; row < stop; row += rows) {
    constexpr int each = Program::puts_pairs ? samples / 2 : samples;
    u32 values[rows * each];
    step(row, [&](int number, auto value) {
      if constexpr (Program::puts_pairs) {
        values[number] = value.bits;
      } else {
        values[number] = low_bits<Result>(epilogue, value);
      }
    });
    // Rows past the end land on the last, before its own. Were they skipped, the compiler would
    // put off each row's work until its store, and run out of registers.
#pragma unroll
    for (int down = rows - 1; down >= 0; --down) {
      u32 words[samples / per_word<Out>];
      if constexpr (Program::puts_pairs) {
        pack_pairs<Out>(words, values + down * each);
      } else {
        pack_samples<Out>(words, values + down * each);
      }
      Out* const target = rows_below(out, lesser(row + down, stop - 1), width);
      if constexpr (Aligned) {
        store_aligned<widest_pack<Out>(samples)>(target, words);
      } else {
        store_anywhere(target, words);
      }
    }
  }
}
