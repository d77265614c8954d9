// The histograms of a warp's 32 adjacent windows of bytes, as they slide down (after Huang, 1979).
//
// Each half of the warp keeps one histogram of the columns that all of its 16 windows hold. That
// leaves a window at most 15 columns of its own, however wide it is. Two neighbours have theirs in
// the halves of the same words, so one addition serves both: the even lane adds the row that
// enters, and the odd one takes away the row that leaves. A window has at most 65,535 pixels.
#pragma once
#include "dot_products.cuh"
#include "planes.cuh"

constexpr int slide_group = 16;

// One channel of an image of bytes, which is extended through its border.
struct ByteLines {
  const u8* __restrict__ pixels;
  i32 rows, columns, channels, row_mode, column_mode;
  i32 top, left;   // of the warp's first window
  u32 fill, flip;  // the bin of what lies outside, and what is xored into a byte to give its bin

  __device__ bool has_fill() const { return row_mode >= mode_constant || column_mode >= mode_constant; }

  // A function from an offset in row `y` to the bin there.
  template <bool HasFill> __device__ __forceinline__ auto line(i32 y) const {
    const i32 row = source_index(top + y, rows, row_mode);
    return [this, row, line = rows_below(pixels, row, columns * channels)](i32 offset) {
      return HasFill && (row | offset) < 0 ? fill : line[u32(offset)] ^ flip;
    };
  }
};

// How many of `count` positions from `first` on lie in an axis.
__device__ __forceinline__ i32 overlap(i32 first, i32 count, i32 length) {
  return lesser(first + count, length) - greater(first, 0);
}

// A block is one warp, with four bytes of dynamic shared memory for each column that it covers.
// `Own` is the window's columns, or 15 if there are more.
template <int Own> struct Sliding {
  struct alignas(16) Room {
    u32 own[256][slide_group];
    u32 common[2][128];  // two bins to a word
    u16 up_to[2][8 + 256];
    u32 staged[2][2 * slide_group];  // the bins of an own column: entering, leaving << 16
  };
  using Words = Pack<u32, 4>;

  Room& room;
  const ByteLines lines;
  const i32 rows, columns;  // of the window
  const i32 group = threadIdx.x / slide_group, member = threadIdx.x % slide_group;
  i32* const offsets = reinterpret_cast<i32*>(dynamic_shared) + group * slide_group;
  i32 pivot = 0, own_below = 0;

  // Afterwards the windows lack only their last row.
  __device__ __forceinline__ Sliding(Room& room, ByteLines lines, i32 rows, i32 columns)
      : room(room), lines(lines), rows(rows), columns(columns) {
    clear_shared(&room, sizeof(Room));
    for (i32 x = threadIdx.x; x < columns + warp_lanes - 1; x += warp_lanes) {
      const i32 source = source_index(lines.left + x, lines.columns, lines.column_mode);
      reinterpret_cast<i32*>(dynamic_shared)[x] = source * lines.channels;
    }
#pragma unroll 1
    for (i32 y = 0; y < rows - 1; ++y) exchange(y, 0);
  }

  // To the windows of row `y`, from those above them.
  __device__ __forceinline__ void move_to(i32 y) {
    exchange(y + rows - 1, y > 0);
    if (Own == slide_group - 1 && columns > Own) accumulate();
  }

  __device__ __forceinline__ i32 own(i32 bin) const {
    return reinterpret_cast<const u16*>(room.own[bin])[threadIdx.x];
  }
  __device__ __forceinline__ i32 common_below(i32 bin) const { return room.up_to[group][7 + bin]; }
  __device__ __forceinline__ i32 below() const { return own_below + common_below(pivot); }
  __device__ __forceinline__ i32 count(i32 bin) const {
    return own(bin) + common_below(bin + 1) - common_below(bin);
  }

  // Moves the pivot to the bin of sorted index `target`.
  __device__ __forceinline__ void seek(i32 target) {
#pragma unroll 1
    while (below() > target) own_below -= own(--pivot);
#pragma unroll 1
    while (own_below + own(pivot) + common_below(pivot + 1) <= target) own_below += own(pivot++);
  }

  // Moves it to `bin`, which may be 256.
  __device__ __forceinline__ void pivot_on(i32 bin) {
    i32 between = 0;
#pragma unroll 4
    for (i32 at = lesser(pivot, bin); at < greater(pivot, bin); ++at) between += own(at);
    own_below += bin < pivot ? -between : between, pivot = bin;
  }

private:
  // Reads row `y` and the one that it replaces: into the common histogram, or to be staged.
  template <bool HasFill> __device__ __forceinline__ void read_rows(i32 y, u32 leaves) {
    const auto entering = lines.line<HasFill>(y);
    const auto leaving = lines.line<HasFill>(y - leaves * rows);
#pragma unroll
    for (int i = 0; i < 2; ++i) {
      const i32 at = lesser(member + i * slide_group, slide_group - 2 + Own);
      const i32 offset = offsets[at < slide_group - 1 ? at : at + columns - Own];
      room.staged[group][member + i * slide_group] = entering(offset) + leaving(offset) * 0x10000;
    }
    const auto add = [&](u32 bin, u32 change) {
      u8* const word = reinterpret_cast<u8*>(room.common[group]) + (bin & ~1) * 2;
      atomicAdd(reinterpret_cast<u32*>(word), change + bin % 2 * (change * 0xffff));
    };
#pragma unroll 1
    for (i32 x = slide_group - 1 + member; x < columns; x += slide_group) {
      const u32 fresh = entering(offsets[x]), old = leaving(offsets[x]);
      add(fresh, 1), add(old, -leaves);
    }
  }

  // `leaves` is 0 while the windows are still filling up, and then 1.
  __device__ __forceinline__ void exchange(i32 y, u32 leaves) {
    __syncwarp();
    lines.has_fill() ? read_rows<true>(y, leaves) : read_rows<false>(y, leaves);
    __syncwarp();

    const bool is_odd = member % 2;
    const u32 change = is_odd ? -leaves : 1, row_bytes = sizeof(room.own[0]) << 8 * is_odd;
    // In each half of `guard - bins`, the upper byte is 1 if that bin is below the pivot.
    const u32 guard = (pivot + 255) * 0x10001u;
    const i32 signs = i32(0x100 - (leaves << 24));
    const auto* staged = reinterpret_cast<const Pack<u32, 2>*>(room.staged[group]) + member / 2;
    Pack<u32, 2> two;
#pragma unroll
    for (int i = 0; i <= Own; ++i) {
      if (i % 2 == 0) two = staged[i / 2];
      const u32 bins = two.at[i % 2];
      u8* const word = reinterpret_cast<u8*>(room.own) + dot_halves(bins, row_bytes, threadIdx.x / 2 * 4);
      atomicAdd(reinterpret_cast<u32*>(word), change * ((i < Own) | (i > 0) << 16));
      const bool is_held = i == 0 ? !is_odd : i == Own ? is_odd : true;
      own_below = dot_bytes<i32>(i32(guard - bins), is_held ? signs : 0, own_below);
    }
    __syncwarp();
  }

  // The running totals of the common histogram; a lane has 16 bins.
  __device__ __forceinline__ void accumulate() {
    const Words* counts = reinterpret_cast<const Words*>(room.common[group]) + 2 * member;
    Words totals[2] = {counts[0], counts[1]};
    u32 sum = 0;
#pragma unroll
    for (int i = 0; i < 8; ++i) {
      u32& word = totals[i / 4].at[i % 4];
      word = (word + sum) * 0x10001u, sum = word >> 16;
    }
    u32 running = sum;
#pragma unroll
    for (int distance = 1; distance < slide_group; distance *= 2) {
      const u32 earlier = __shfl_up_sync(whole_warp, running, distance, slide_group);
      if (member >= distance) running += earlier;
    }
#pragma unroll
    for (int i = 0; i < 8; ++i) totals[i / 4].at[i % 4] += (running - sum) * 0x10001u;
    Words* const target = reinterpret_cast<Words*>(room.up_to[group] + 8) + 2 * member;
    target[0] = totals[0], target[1] = totals[1];
    __syncwarp();
  }
};

// A warp's place in a launch over runs of `run` rows.
struct Run {
  i32 channel, first_column, first_row, rows;

  __device__ Run(const Planes& planes, i32 run) {
    const u32 across = (planes.columns + warp_lanes - 1) / warp_lanes;
    const u32 place = blockIdx.x / planes.channels;
    channel = blockIdx.x % planes.channels, first_column = place % across * warp_lanes;
    first_row = place / across * run, rows = lesser(run, planes.out_rows - first_row);
  }

  // What "shrink" cuts off must be given the last bin, where it changes no rank.
  __device__ ByteLines lines(const void* images, const Planes& planes, i64 image, i32 window_rows,
                             i32 window_columns, u32 fill, u32 flip) const {
    return {static_cast<const u8*>(images) + planes.row_start(image, 0) + channel,
            planes.rows, planes.columns, planes.channels, planes.row_mode, planes.column_mode,
            planes.top + first_row - window_rows / 2, first_column - window_columns / 2,
            planes.shrinks() ? 255 : fill, flip};
  }
};
