// Ranks of 8-bit windows of up to 65,535 pixels, by sliding histograms (Huang, 1979).
//
// A thread follows one column down, with a histogram of its own in shared memory. Two bins share
// a word, and a lane's words share a bank, so no update conflicts with another.
#include "ranks.cuh"

constexpr int histogram_threads = 32;

// A stretch of one row of the window that a step down adds (sign 1) or removes (sign -1).
struct alignas(16) Edge {
  i32 row, first, last, sign;
};

struct Slide {
  i32 run, edges;
};

template <class T, class Epilogue>
__global__ void __launch_bounds__(histogram_threads)
    rank_by_histograms(const T* __restrict__ images, typename Epilogue::Out* __restrict__ out,
                       Epilogue epilogue, Planes planes,
                       Selection selection, const i32* __restrict__ edges, Slide slide,
                       Key<T> fill) {
  __shared__ u32 words[128 * histogram_threads];
  const i64 image = batch_index();
  const u32 across = (planes.width() + histogram_threads - 1) / histogram_threads;
  const i32 first_row = blockIdx.x / across * slide.run;
  const i32 sample = blockIdx.x % across * histogram_threads + threadIdx.x;
  if (image >= planes.images || sample >= planes.width()) return;
  const Region<T> region(images, planes, selection, image, sample % planes.channels, first_row,
                         sample / planes.channels, fill);
  const bool is_inside = region.left >= 0 && region.left + selection.columns <= planes.columns;

  u32* own = words + threadIdx.x;
  for (int word = 0; word < 128; ++word) own[word * histogram_threads] = 0;
  const auto bin = [&](u32 code) {
    return i32(own[code / 2 * histogram_threads] >> code % 2 * 16 & 0xffff);
  };

  u32 pivot = 128;
  i32 below = 0, left = 0;
  // The window starts above the region, where nothing counts, and slides into it.
  for (i32 y = 1 - selection.rows; y < lesser(slide.run, planes.out_rows - first_row); ++y) {
    for (i32 index = 0; index < slide.edges; ++index) {
      const Edge edge = reinterpret_cast<const Edge*>(edges)[index];
      if (y + edge.row < 0) continue;
      const T* line = region.line(y + edge.row);
      // An atomic does not wait for the old count, so the updates overlap.
      const auto count = [&](u32 code) {
        atomicAdd(own + code / 2 * histogram_threads, u32(edge.sign) << code % 2 * 16);
        if (code < pivot) below += edge.sign;
      };
      if (is_inside && line != nullptr) {
        const T* pixel = line + (region.left + edge.first) * planes.channels;
#pragma unroll 8
        for (i32 x = edge.first; x < edge.last; ++x, pixel += planes.channels) {
          count(key_code<T>(*pixel));
        }
        left += edge.sign * (edge.last - edge.first);
        continue;
      }
      for (i32 x = edge.first; x < edge.last; ++x) {
        const Sample<T> pixel = region.at(line, x);
        if (pixel.is_cut) continue;
        count(pixel.code);
        left += edge.sign;
      }
    }
    if (y < 0) continue;
    const i32 target = selection.target(left, false);
    if (target >= 0) {
      while (below > target) below -= bin(--pivot);
      while (below + bin(pivot) <= target) below += bin(pivot++);
    }
    out[planes.out_row_start(image, first_row + y) + sample] =
        epilogue(target < 0 ? region.without_rank(selection, y, 0) : from_code<T>(pivot));
  }
}
