// Runs a straight-line window program of one input and one output over a batch of images.
//
// A block stages a tile and its halo in shared memory. Each thread then runs the program, in
// registers, for groups of vertically adjacent outputs. Where a cell is a pair, its second pixel
// lies one tile further down, so every tap stays one aligned load.
#include "epilogues.cuh"
#include "pairs.cuh"
#include "tiles.cuh"

constexpr int window_tile_width = 128;
constexpr int window_threads = 256;

// Four cells, with `upper` in their low halves and `lower` in the high ones.
template <class Cell, class Staged>
__device__ __forceinline__ Pack<Cell, quad> pair_up(Pack<Staged, quad> upper,
                                                    Pack<Staged, quad> lower) {
  Pack<Cell, quad> cells;
#pragma unroll
  for (int i = 0; i < quad; ++i) cells.at[i].bits = upper.at[i] | u32(lower.at[i]) << 16;
  return cells;
}

// Asking for only one block at a time keeps the compiler from spilling to save registers.
template <class Program, class T, class Staged, class Cell, class Result, class Epilogue>
__global__ void __launch_bounds__(window_threads, 1)
    run_window(const T* __restrict__ images, typename Epilogue::Out* __restrict__ out,
               Epilogue epilogue, Planes planes, Staged fill,
               typename Program::Parameters parameters) {
  using Out = typename Epilogue::Out;
  constexpr bool paired = sizeof(Cell) != sizeof(Staged);
  constexpr int tile_rows = Program::tile_rows, channels = Program::channels;
  constexpr int lead = round_up(Program::left * channels, quad);
  constexpr int pitch = lead + window_tile_width + round_up(Program::right * channels, quad);
  constexpr int cells = (Program::above + tile_rows + Program::below) * pitch;
  __shared__ __align__(16) Cell tile[cells];

  const i64 image = batch_index();
  if (image >= planes.images) return;
  const i32 width = planes.width();
  const u32 tiles_across = (width + window_tile_width - 1) / window_tile_width;
  const i32 first_row = blockIdx.x / tiles_across * (paired ? 2 * tile_rows : tile_rows);
  const i32 first_sample = blockIdx.x % tiles_across * window_tile_width;

  const Extended<T, Staged> source(images, planes, image, channels, fill);
  const i32 top = planes.top + first_row - Program::above, left = first_sample - lead;
  // Most tiles need no border and no test of alignment.
  using Wide = Pack<T, quad>;
  const i32 bottom = top + cells / pitch + (paired ? tile_rows : 0);
  const bool is_plain = top >= 0 && bottom <= planes.rows && left >= 0 && left + pitch <= width &&
                        width % quad == 0 && is_aligned<Wide>(source.pixels);
  bool holds_nan = false;
  const auto stage = [&](auto quad_at) {
#pragma unroll 1
    for (u32 cell = threadIdx.x * quad; cell < cells; cell += window_threads * quad) {
      const u32 row = cell / pitch, sample = cell % pitch;
      auto& staged = *reinterpret_cast<Pack<Cell, quad>*>(tile + cell);
      const auto upper = quad_at(row, sample);  // NVRTC 12.0 checks a branch whose types it knows
      if constexpr (paired) {
        staged = pair_up<Cell>(upper, quad_at(row + tile_rows, sample));
      } else {
        staged = upper;
      }
      if constexpr (Program::marks_nan) {
#pragma unroll
        for (int i = 0; i < quad; ++i) holds_nan |= upper.at[i] == greatest<Staged>;
      }
    }
  };
  if (is_plain) {
    const T* corner = source.pixels + i64(top) * width + left;
    stage([&](u32 row, u32 sample) {
      const Wide wide = *reinterpret_cast<const Wide*>(rows_below(corner, row, width) + sample);
      Pack<Staged, quad> staged;
#pragma unroll
      for (int i = 0; i < quad; ++i) staged.at[i] = to_staged<Staged>(wide.at[i]);
      return staged;
    });
  } else {
    stage([&](i32 row, i32 sample) { return source.quad_at(top + row, left + sample); });
  }
  holds_nan = __syncthreads_or(holds_nan);

  const i32 across = threadIdx.x % window_tile_width;
  if (first_sample + across >= width) return;
  const i32 rows_left = planes.out_rows - first_row;
  const i32 first_group = threadIdx.x / window_tile_width * Program::rows;
  const i32 last_group = lesser(tile_rows, rows_left);
  constexpr int group_step = window_threads / window_tile_width * Program::rows;
  Out* const column = out + planes.out_row_start(image, first_row) + first_sample + across;
  // A pointer that moves on keeps the compiler from holding each row's offset in registers.
  i32 group;
  Out* line;
  const auto start = [&] { group = first_group, line = rows_below(column, group, width); };
  const auto advance = [&] { group += group_step, line = rows_below(line, group_step, width); };
  const auto tap = [&](int row, int offset) {
    return tile[(Program::above + group + row) * pitch + lead + across + offset * channels];
  };
  const auto put = [&](int row, Result value) {
    if (row < rows_left - group) *rows_below(line, row, width) = epilogue(value);
  };
#pragma unroll 1
  for (start(); group < last_group; advance()) {
    Program::run(tap, parameters, [&](int row, auto value) {
      if constexpr (paired) {
        put(row, Result(value.bits));
        put(row + tile_rows, Result(value.bits >> 16));
      } else {
        put(row, Result(value));
      }
    });
  }
  // In the same loop, this would keep every tap in a register for its second reading.
  if constexpr (Program::marks_nan) {
    if (!holds_nan) return;
#pragma unroll 1
    for (start(); group < last_group; advance()) {
      Program::find_nan(tap, parameters, [&](int row, bool is_nan) {
        if (is_nan) put(row, from_key<Result>(greatest<Key<Result>>));
      });
    }
  }
}
