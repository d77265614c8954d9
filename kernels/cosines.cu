// The steps around cuFFT that filter an image as if it were extended by reflection.
#include "convert.cuh"
#include "planes.cuh"

constexpr int cosine_threads = 256;
constexpr int tile_rows = 16, tile_columns = 64, rows_at_once = cosine_threads / tile_columns;

// A thread's column, and the first of its rows.
struct Spot {
  i32 row, column;

  __device__ explicit Spot(i32 columns) {
    const u32 tiles_across = (columns + tile_columns - 1) / tile_columns;
    row = blockIdx.x / tiles_across * tile_rows + threadIdx.x / tile_columns;
    column = blockIdx.x % tiles_across * tile_columns + threadIdx.x % tile_columns;
  }
};

struct Strides {
  i64 start, image, row, column, channel;
};

struct Sides {
  i32 rows, columns;
};

template <class In, class Out>
__global__ void __launch_bounds__(cosine_threads)
    gather(const In* __restrict__ source, Strides from, Out* __restrict__ out, Strides to,
           const i64* __restrict__ rows, const i64* __restrict__ columns, i64 images, Sides sides,
           i32 channels, Out fill) {
  const i64 image = batch_index();
  const Spot spot(sides.columns);
  if (image >= images || spot.column >= sides.columns) return;
  const i64 column = columns[spot.column];
  source += from.start + image * from.image + greater<i64>(column, 0) * from.column;
  out += to.start + image * to.image + spot.row * to.row + spot.column * to.column;

  constexpr int count = tile_rows / rows_at_once;
  i64 offsets[count];
#pragma unroll
  for (int i = 0; i < count; ++i) {
    const i64 row = rows[lesser(spot.row + i * rows_at_once, sides.rows - 1)];
    offsets[i] = row * from.row;
    if ((row | column) < 0) offsets[i] = least<i64>;
  }
#pragma unroll 1
  for (i32 channel = 0; channel < channels; ++channel) {
    Out values[count];
#pragma unroll
    for (int i = 0; i < count; ++i) {
      values[i] = offsets[i] == least<i64> ? fill : saturate<Out>(source[offsets[i]]);
    }
#pragma unroll
    for (int i = 0; i < count; ++i) {
      if (spot.row + i * rows_at_once < sides.rows) out[i * rows_at_once * to.row] = values[i];
    }
    source += from.channel;
    out += to.channel;
  }
}

template <class T> struct alignas(2 * sizeof(T)) Complex {
  T real, imag;

  __device__ Complex operator*(Complex other) const {
    return {fma(real, other.real, -imag * other.imag), fma(real, other.imag, imag * other.real)};
  }
  __device__ Complex conjugate() const { return {real, -imag}; }
};

// Turned by their phases, elements (k, l) and (M - k, l) are sums and differences of four cosine
// coefficients: those in the near row k or the far row M - k, and the near or far column.
template <class T>
__global__ void __launch_bounds__(cosine_threads)
    multiply_cosines(Complex<T>* spectrum, const T* __restrict__ gains,
                     const Complex<T>* __restrict__ down, const Complex<T>* __restrict__ across,
                     i64 planes, Sides sides) {
  const i64 plane = batch_index();
  const i32 rows = sides.rows, columns = sides.columns, width = columns / 2 + 1;
  const Spot spot(width);
  const i32 column = spot.column;
  if (plane >= planes || column >= width) return;
  spectrum += plane * rows * width + column;
  const Complex<T> turn = across[column];

#pragma unroll
  for (int step = 0; step < tile_rows; step += rows_at_once) {
    const i32 row = spot.row + step;
    if (row > rows / 2) return;
    Complex<T>& upper = spectrum[i64(row) * width];
    Complex<T>& lower = spectrum[i64(row ? rows - row : 0) * width];
    const T* near = gains + i64(row) * (columns + 1);
    const T* far = gains + i64(rows - row) * (columns + 1);
    const Complex<T> first_turn = down[row] * turn, second_turn = down[rows - row] * turn;
    const Complex<T> first = upper * first_turn, second = lower * second_turn;
    const T near_near = T(0.5) * near[column] * (first.real - second.imag);
    const T far_far = T(0.5) * far[columns - column] * (first.real + second.imag);
    const T far_near = T(0.5) * far[column] * (second.real - first.imag);
    const T near_far = T(0.5) * near[columns - column] * (second.real + first.imag);
    lower = Complex<T>{far_near + near_far, far_far - near_near} * second_turn.conjugate();
    upper = Complex<T>{near_near + far_far, near_far - far_near} * first_turn.conjugate();
  }
}
