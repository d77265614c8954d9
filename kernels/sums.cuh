// What the kernels of window sums share: a sum program (see gpufilt/programs/sums.py) at work on
// one image.
#pragma once
#include "tiles.cuh"

template <int...> struct Numbers {};

// As `_launch` in gpufilt/backends/cuda/sums.py packs it.
struct Extent {
  i32 rows, columns;            // of the window
  i32 part_rows, part_columns;  // of what a kernel takes on at a time; each says what that is
};

template <class Program, class Sum, class T, class Out, class Terms, class Statistics>
struct Summer;

template <class Program, class S, class T, class O, int... Term, int... Statistic>
struct Summer<Program, S, T, O, Numbers<Term...>, Numbers<Statistic...>> {
  using Sum = S;
  using Pixel = T;
  using Out = O;
  using Parameters = typename Program::Parameters;
  static constexpr int terms = sizeof...(Term);
  struct alignas(alignof(Pack<S, terms == 3 ? 1 : terms>)) State {
    S at[terms];
  };

  const Extended<T, S> source;
  const Planes& planes;
  const Parameters& parameters;
  const i64 image;

  __device__ Summer(const T* images, const Planes& planes, i64 image, S fill,
                    const Parameters& parameters)
      : source(images, planes, image, planes.channels, fill), planes(planes),
        parameters(parameters), image(image) {}

  __device__ __forceinline__ State lift(S value, i32 row, i32 sample) const {
    State state = {};
    const bool outside = u32(row) >= u32(planes.rows) || u32(sample) >= u32(planes.width());
    if (outside && planes.mode == mode_shrink) return state;
    Program::lift(value, parameters, [&](int term, auto lifted) { state.at[term] = S(lifted); });
    return state;
  }

  __device__ __forceinline__ State merge(const State& first, const State& second) const {
    State state;
    Program::merge(first.at[Term]..., second.at[Term]..., parameters,
                   [&](int term, auto merged) { state.at[term] = S(merged); });
    return state;
  }

  // Take the state at tap number `tap` into a sum that starts as zeros.
  template <bool Weighted>
  __device__ __forceinline__ void add(State& sum, const State& state, const S* weights,
                                      i32 tap) const {
    if constexpr (Weighted) {
      const S weight = weights[tap];
      if (weight != 0) ((sum.at[Term] = fma(weight, state.at[Term], sum.at[Term])), ...);
    } else {
      sum = tap == 0 ? state : merge(sum, state);
    }
  }

  // Sum `taps` states of a column for each of `Rows` outputs in a column, loading each state once.
  template <bool Weighted, int Rows, class Load>
  __device__ __forceinline__ void add_column(State (&sums)[Rows], Load load, const S* weights,
                                             i32 taps) const {
    State held[Rows];
#pragma unroll
    for (int row = 1; row < Rows; ++row) held[row] = load(row - 1);
#pragma unroll(Weighted ? Rows : 1)
    for (i32 tap = 0; tap < taps; ++tap) {
#pragma unroll
      for (int row = 1; row < Rows; ++row) held[row - 1] = held[row];
      held[Rows - 1] = load(tap + Rows - 1);
#pragma unroll
      for (int row = 0; row < Rows; ++row) add<Weighted>(sums[row], held[row], weights, tap);
    }
  }

  // Fill `rows` rows of shared memory from the image. `pitch` is a multiple of four.
  __device__ __forceinline__ void stage(State* tile, i32 rows, i32 pitch, i32 first_row,
                                        i32 first_sample) const {
#pragma unroll 1
    for (u32 cell = threadIdx.x * quad; cell < u32(rows * pitch); cell += blockDim.x * quad) {
      const i32 row = first_row + i32(cell / pitch), sample = first_sample + i32(cell % pitch);
      const auto values = source.quad_at(row, sample);
#pragma unroll
      for (int i = 0; i < quad; ++i) tile[cell + i] = lift(values.at[i], row, sample + i);
    }
  }

  // Write the output at a row of the band, if there is such a place.
  __device__ __forceinline__ void finish(const State& sum, O* out, const f64* statistics, i32 row,
                                         i32 sample) const {
    if (row >= planes.out_rows || sample >= planes.width()) return;
    if constexpr (sizeof...(Statistic) > 0) {
      statistics += (image * planes.channels + sample % planes.channels) * sizeof...(Statistic);
    }
    const T pixel = source.pixels[i64(planes.top + row) * planes.width() + sample];
    O* place = out + planes.out_row_start(image, row) + sample;
    Program::finish(sum.at[Term]..., pixel, statistics[Statistic]..., parameters,
                    [&](int, auto value) { *place = O(value); });
  }
};
