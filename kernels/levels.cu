// Histograms and look-ups.
#include "samples.cuh"

// A block counts a piece of an image in its own shared counters, and adds them to the result.
// Where the channels' levels need several such spans of counters, adjacent blocks take the same
// piece, which then comes from the L2 cache. Without `InShared`, counts go straight to the result.
template <class T, bool InShared>
__global__ void __launch_bounds__(sweep_threads)
    count_levels(const T* __restrict__ images, const u8* __restrict__ mask, const f64* ranges,
                 u64* counts, Pieces pieces, Bins bins, i32 span, i32 spans) {
  u32* counters = reinterpret_cast<u32*>(dynamic_shared);
  const i64 image = batch_index(), piece = blockIdx.x / spans;
  if (image >= pieces.images) return;
  const i32 first = blockIdx.x % spans * span, levels = i32(bins.levels);
  counts += image * pieces.channels * levels + first;
  for (i32 at = threadIdx.x; at < span; at += sweep_threads) counters[at] = 0;
  __syncthreads();

  // Equal samples are merged before the atomic, so a flat image does not queue at one counter.
  Leveller<T> levellers[sweep_places];
  prepare_places(levellers, bins, ranges, pieces, image);
  i32 offsets[sweep_places], latest[sweep_places];
  u32 repeats[sweep_places] = {};
#pragma unroll
  for (int place = 0; place < sweep_places; ++place) {
    offsets[place] = pieces.channel(place) * levels - first, latest[place] = -1;
  }
  const auto hand_in = [&](int place) {
    if constexpr (InShared) {
      if (u32(latest[place]) < u32(span)) atomicAdd(counters + latest[place], repeats[place]);
    } else {
      if (latest[place] >= 0) atomicAdd(counts + latest[place], u64(repeats[place]));
    }
  };
  sweep(images + image * pieces.samples + piece * pieces.length, pieces.marks(mask, image, piece),
        pieces.count(piece), [&](int place, T value) {
          const i32 level = levellers[place](bins, value);
          const i32 slot = is_float<T> && level == levels ? -1 : level + offsets[place];
          if (slot != latest[place]) {
            hand_in(place);
            latest[place] = slot, repeats[place] = 0;
          }
          ++repeats[place];
        });
#pragma unroll
  for (int place = 0; place < sweep_places; ++place) hand_in(place);
  __syncthreads();
  for (i32 at = threadIdx.x; at < span; at += sweep_threads) {
    if (counters[at]) atomicAdd(counts + at, u64(counters[at]));
  }
}

// Entries are only copied, so `Entry` is the unsigned type of their size.
template <class T, class Entry>
__global__ void __launch_bounds__(sweep_threads)
    look_up(const T* __restrict__ images, Entry* __restrict__ out, const f64* ranges,
            const Entry* __restrict__ tables, Pieces pieces, Bins bins, i64 image_stride,
            i32 channel_stride) {
  const i64 image = batch_index(), start = image * pieces.samples + blockIdx.x * pieces.length;
  if (image >= pieces.images) return;
  images += start, out += start, tables += image * image_stride;
  Leveller<T> levellers[sweep_places];
  prepare_places(levellers, bins, ranges, pieces, image);
  i32 offsets[sweep_places];
#pragma unroll
  for (int place = 0; place < sweep_places; ++place) {
    offsets[place] = pieces.channel(place) * channel_stride;
  }
  const i32 count = pieces.count(blockIdx.x);
  for (i32 at = threadIdx.x * sweep_places; at < count; at += sweep_step) {
    const Four<T> values = load_four(images + at, count - at);
    Four<Entry> entries;
#pragma unroll
    for (int place = 0; place < sweep_places; ++place) {
      entries.at[place] = tables[offsets[place] + levellers[place](bins, values.at[place])];
    }
    store_four(out + at, count - at, entries);
  }
}
