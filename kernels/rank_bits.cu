// Ranks of windows of up to 32 pixels a side, by bit planes.
//
// A block slices its region into one bitmap for each bit of the pixels. A thread holds its
// window's candidates as a bitmap too. From the top bit down, it counts those with a 0 there, 32
// to an instruction, and keeps the side on which its rank lies. Nothing is sorted.
//
// Where the window is at most 16 wide, a word interleaves `Stack` = 2 rows.
#include "ranks.cuh"

constexpr int bit_threads = 256;
constexpr int bit_tile = 32;

// The window's pixels, for an output in an even row and in an odd one.
struct Masks {
  u32 even[32], odd[32];
};

// Asking for only two blocks at a time keeps the compiler from spilling to save registers.
template <class T, int Stack, int Words, class Epilogue>
__global__ void __launch_bounds__(bit_threads, 2)
    rank_by_bits(const T* __restrict__ images, typename Epilogue::Out* __restrict__ out,
                 Epilogue epilogue, Planes planes,
                 Selection selection, Masks masks, Key<T> fill) {
  constexpr int bits = 8 * sizeof(T), counted_plane = bits, nan_plane = bits + 1;
  constexpr int lines = bit_tile / Stack + Words - 1, span = warp_lanes / Stack;
  // A window lies in two neighbouring words, so each such pair is stored to be one load.
  using Pair = Pack<u32, 2>;
  constexpr int pitch = lines * Stack | 1;
  __shared__ Pair bitmaps[(bits + 2) * pitch];

  const i64 image = batch_index();
  if (image >= planes.images) return;
  const u32 across = (planes.columns + bit_tile - 1) / bit_tile;
  const i32 channel = blockIdx.x % planes.channels, tile = blockIdx.x / planes.channels;
  const i32 first_row = tile / across * bit_tile, first_column = tile % across * bit_tile;
  const Region<T> region(images, planes, selection, image, channel, first_row, first_column, fill);
  const i32 lane = threadIdx.x % warp_lanes, warp = threadIdx.x / warp_lanes;
  const i32 rows = lesser(bit_tile, planes.out_rows - first_row);

  const Code<T> model = region.at(region.line(0), 0).code;
  Code<T> varying = 0;
  bool is_partial = false;
  for (i32 line = warp; line < (rows - 1) / Stack + Words; line += bit_threads / warp_lanes) {
    const T* pixels = region.line(line * Stack + lane % Stack);
#pragma unroll
    for (int word = 0; word <= Stack; ++word) {
      const auto put = [&](i32 plane, u32 value) {
        Pair* pairs = bitmaps + plane * pitch + line * Stack;
        if (word < Stack) pairs[word].at[0] = value;
        if (word > 0) pairs[word - 1].at[1] = value;
      };
      const Sample<T> sample = region.at(pixels, word * span + lane / Stack);
      varying |= sample.code ^ model;
      is_partial |= !sample.counts();
#pragma unroll
      for (int bit = 0; bit < bits; bit += 32) {
        const u32 plane = transposed(u32(sample.code >> bit));
        if (lane < bits) put(bit + lane, plane);
      }
      const u32 counted = __ballot_sync(whole_warp, sample.counts());
      const u32 nans = is_float<T> ? __ballot_sync(whole_warp, sample.is_nan()) : 0;
      if (lane < 2) put(counted_plane + lane, lane ? nans : counted);
    }
  }
  varying = over_block<bit_threads>(varying, [](Code<T> a, Code<T> b) { return a | b; });
  is_partial = __syncthreads_or(is_partial);

#pragma unroll 1
  for (i32 y = warp; y < rows; y += bit_threads / warp_lanes) {
    const Pair* corner = bitmaps + y / Stack * Stack + lane / span;
    const auto window = [&](i32 plane, int word) {
      const Pair pair = corner[plane * pitch + word * Stack];
      return bits_from(pair.at[0], pair.at[1], lane * Stack);
    };
    u32 candidates[Words];
#pragma unroll
    for (int word = 0; word < Words; ++word) {
      candidates[word] = y % Stack ? masks.odd[word] : masks.even[word];
    }
    i32 left = selection.area;
    u32 nans = 0;
    if (is_partial) {
      left = 0;
#pragma unroll
      for (int word = 0; word < Words; ++word) {
        if (is_float<T>) nans |= candidates[word] & window(nan_plane, word);
        left += __popc(candidates[word] &= window(counted_plane, word));
      }
    }
    const i32 target = selection.target(left, nans != 0);

    i32 need = target;
    Code<T> code = model & ~varying, undecided = varying;
#pragma unroll 1
    while (undecided != 0) {
      if (bits > 16 && __all_sync(whole_warp, left == 1 || target < 0)) break;
      const i32 bit = bits > 32 ? 63 - __clzll(undecided) : 31 - __clz(undecided);
      u32 ones[Words];
      i32 zeros = 0;
#pragma unroll
      for (int word = 0; word < Words; ++word) {
        ones[word] = window(bit, word);
        zeros += __popc(candidates[word] & ~ones[word]);
      }
      const bool is_one = need >= zeros;
      const u32 flip = is_one ? 0 : ~0u;
#pragma unroll
      for (int word = 0; word < Words; ++word) candidates[word] &= ones[word] ^ flip;
      need -= is_one ? zeros : 0;
      left = is_one ? left - zeros : zeros;
      code |= Code<T>(is_one) << bit;
      undecided ^= Code<T>(1) << bit;
    }
    if (bits > 16 && undecided != 0 && target >= 0) {
      // One candidate is left, and reading it is quicker than going through its other bits.
      i32 place = 0;
#pragma unroll
      for (int word = 0; word < Words; ++word) {
        if (candidates[word]) place = 32 * word + 31 - __clz(candidates[word]);
      }
      const i32 row = (y / Stack + place / 32) * Stack + place % Stack;
      code = region.at(region.line(row), lane + place % 32 / Stack).code;
    }
    if (first_column + lane < planes.columns) {
      out[planes.out_row_start(image, first_row + y) + (first_column + lane) * planes.channels +
          channel] = epilogue(target < 0 ? region.without_rank(selection, y, lane) : from_code<T>(code));
    }
  }
}
