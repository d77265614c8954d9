// What the kernels of window sums share: a sum program (see gpufilt/lang/sums.py) at work on
// one image.
#pragma once
#include "epilogues.cuh"
#include "tiles.cuh"

constexpr int sum_threads = 256;
// A tile is always this wide with its margins, so that every offset into it is a constant.
[[maybe_unused]] constexpr int sum_pitch = 128;

template <int...> struct Numbers {};

// As `_launch` in gpufilt/backends/cuda/sums/passes.py packs it.
struct Extent {
  i32 rows, columns;            // of the window
  i32 part_rows, part_columns;  // of what a kernel takes on at a time; each says what that is
  i32 tile_width;               // without the margins
};

template <class Program, class Sum, class T, class Result, class Epilogue, class Terms,
          class Statistics>
struct Summer;

template <class Program, class S, class T, class O, class E, int... Term, int... Statistic>
struct Summer<Program, S, T, O, E, Numbers<Term...>, Numbers<Statistic...>> {
  using Sum = S;
  using Pixel = T;
  using Epilogue = E;
  using Out = typename E::Out;
  using Parameters = typename Program::Parameters;
  static constexpr int terms = sizeof...(Term);
  struct alignas(alignof(Pack<S, terms == 3 ? 1 : terms>)) State {
    S at[terms];
  };

  // How many outputs of a column a thread sums at once, in registers.
  static constexpr int own_rows = sizeof(State) <= 8 ? 8 : sizeof(State) <= 16 ? 4 : 2;

  const Extended<T, S> source;
  const Planes& planes;
  const Parameters& parameters;
  const i64 image;

  __device__ Summer(const T* images, const Planes& planes, i64 image, S fill,
                    const Parameters& parameters)
      : source(images, planes, image, planes.channels, fill), planes(planes),
        parameters(parameters), image(image) {}

  __device__ __forceinline__ State lift(S value) const {
    State state;
    Program::lift(value, parameters, [&](int term, auto lifted) { state.at[term] = S(lifted); });
    return state;
  }

  __device__ __forceinline__ State merge(const State& first, const State& second) const {
    State state;
    Program::merge(first.at[Term]..., second.at[Term]..., parameters,
                   [&](int term, auto merged) { state.at[term] = S(merged); });
    return state;
  }

  // A weight of zero must not let a NaN in.
  template <bool Weighted>
  __device__ __forceinline__ void add(State& sum, const State& state, S weight = 1) const {
    if constexpr (Weighted) {
      if (weight != 0) ((sum.at[Term] = fma(weight, state.at[Term], sum.at[Term])), ...);
    } else {
      sum = merge(sum, state);
    }
  }

  // Sum `taps` states of a column for each of a thread's outputs, and load each state once.
  // Weighted sums go on from what `sums` holds.
  template <bool Weighted, class Load>
  __device__ __forceinline__ void add_column(State (&sums)[own_rows], Load load, const S* weights,
                                             i32 taps) const {
    constexpr int first = Weighted ? 0 : 1;
    State held[own_rows];  // a ring, whose indices the unrolling makes constants
#pragma unroll
    for (int row = 0; row < own_rows - 1 + first; ++row) {
      held[row] = load(row);
      if constexpr (!Weighted) sums[row] = held[row];
    }
#pragma unroll 1
    for (i32 tap = first;; tap += own_rows) {
#pragma unroll
      for (int step = 0; step < own_rows; ++step) {
        if (tap + step >= taps) return;
        held[(first + step + own_rows - 1) % own_rows] = load(tap + step + own_rows - 1);
        const S weight = Weighted ? weights[tap + step] : S(1);
#pragma unroll
        for (int row = 0; row < own_rows; ++row) {
          add<Weighted>(sums[row], held[(first + step + row) % own_rows], weight);
        }
      }
    }
  }

  // Fill `rows` rows of a tile from the image, a warp to a row.
  __device__ __forceinline__ void stage(State* tile, i32 rows, i32 first_row,
                                        i32 first_sample) const {
    const i32 across = threadIdx.x % warp_lanes * quad, sample = first_sample + across;
#pragma unroll 1
    for (i32 down = threadIdx.x / warp_lanes; down < rows; down += sum_threads / warp_lanes) {
      const auto values = source.quad_at(first_row + down, sample);
      Pack<State, quad> states;
#pragma unroll
      for (int i = 0; i < quad; ++i) states.at[i] = lift(values.at[i]);
      if (planes.shrinks()) {
        const u32 known = u32(first_row + down) < u32(planes.rows) ? planes.width() : 0;
#pragma unroll
        for (int i = 0; i < quad; ++i) {
          if (u32(sample + i) >= known) states.at[i] = {};
        }
      }
      *reinterpret_cast<Pack<State, quad>*>(tile + down * sum_pitch + across) = states;
    }
  }

  // Write the outputs of a column from a row of the band on, as far as there are such places.
  template <int Rows>
  __device__ __forceinline__ void finish(const State (&sums)[Rows], Out* out, const E& epilogue,
                                         const f64* statistics, i32 first_row,
                                         i32 sample) const {
    const i32 width = planes.width();
    if (sample >= width) return;
    if constexpr (sizeof...(Statistic) > 0) {
      statistics += (image * planes.channels + sample % planes.channels) * sizeof...(Statistic);
    }
    const T* pixel = source.pixels + i64(planes.top + first_row) * width + sample;
    out += planes.out_row_start(image, first_row) + sample;
#pragma unroll
    for (int row = 0; row < Rows; ++row, pixel += width, out += width) {
      if (first_row + row >= planes.out_rows) return;
      Program::finish(sums[row].at[Term]..., *pixel, statistics[Statistic]..., parameters,
                      [&](int, auto value) { *out = epilogue(O(value)); });
    }
  }
};
