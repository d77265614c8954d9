// Histograms and look-ups of bytes, 16 to a load. Only the 256 values are turned into levels.
#include "dot_products.cuh"
#include "samples.cuh"
#include "words.cuh"

constexpr int byte_places = 16;
using Sixteen = Pack<u32, byte_places / 4>;

// A piece of an image, moved back to where wide loads are aligned. An image needs one more piece
// for that, unless its last has room to spare.
template <int Channels> struct BytePiece {
  i64 start;  // in the batch
  i32 first, stop;  // the image's samples, counted from `start`
  u32 phase;

  __device__ BytePiece(const void* images, const Pieces& pieces, i64 image) {
    const i32 skew = (reinterpret_cast<u64>(images) + image * pieces.samples) % byte_places;
    const i64 within = blockIdx.x * pieces.length - skew;
    start = image * pieces.samples + within, first = i32(greater<i64>(-within, 0));
    stop = i32(lesser(pieces.length, pieces.samples - within));
    phase = threadIdx.x * byte_places + Channels * byte_places - skew;
  }

  // A block moves on by a multiple of 12 samples, so each of a thread's places keeps its channel.
  __device__ u32 channel(int place) const { return (phase + place % Channels) % Channels; }

  // Calls whole(at) for 16 samples where there are as many, and single(at, place) elsewhere.
  template <class Whole, class Single>
  __device__ __forceinline__ void sweep(bool is_aligned, Whole whole, Single single) const {
#pragma unroll 1
    for (i32 at = threadIdx.x * byte_places; at < stop; at += sweep_threads * byte_places) {
      if (is_aligned && at >= first && at + byte_places <= stop) {
        whole(at);
        continue;
      }
#pragma unroll 1
      for (int place = greater(first - at, 0); place < lesser(byte_places, stop - at); ++place) {
        single(at + place, place);
      }
    }
  }
};

// Each value has 32 counters, one in each bank, which the channels share out. In grey images a lane
// has its own, so nothing ever conflicts, however flat the image is.
template <class T, int Channels>
__global__ void __launch_bounds__(sweep_threads, 2)
    count_bytes(const T* __restrict__ images, u64* counts, Pieces pieces, Bins bins) {
  constexpr int copies = warp_lanes / Channels;
  __shared__ __align__(16) u32 counters[256][warp_lanes];
  const i64 image = batch_index();
  if (image >= pieces.images) return;
  clear_shared(counters, sizeof(counters));
  __syncthreads();
  const BytePiece<Channels> piece(images, pieces, image);
  const u8* const bytes = reinterpret_cast<const u8*>(images) + piece.start;
  const auto column = [&](int place) { return piece.channel(place) * copies + threadIdx.x % copies; };
  piece.sweep(
      true,
      [&](i32 at) {
        const Sixteen words = *reinterpret_cast<const Sixteen*>(bytes + at);
#pragma unroll
        for (int place = 0; place < byte_places; ++place) {
          const u32 row_bytes = u32(sizeof(counters[0])) << place % 4 * 8;
          const u32 offset = dot_bytes<u32>(words.at[place / 4], row_bytes, 4 * column(place));
          atomicAdd(reinterpret_cast<u32*>(reinterpret_cast<u8*>(counters) + offset), 1);
        }
      },
      [&](i32 at, int place) { atomicAdd(&counters[bytes[at]][column(place)], 1); });
  __syncthreads();
  if (threadIdx.x >= 256) return;
  const i32 level = Leveller<T>{}(bins, same_bits<T>(u8(threadIdx.x)));
#pragma unroll
  for (int channel = 0; channel < Channels; ++channel) {
    u32 total = 0;
#pragma unroll
    for (u32 copy = 0; copy < copies; ++copy) {
      // Each thread starts in another bank.
      const u32 turned = copies % 8 ? (copy + threadIdx.x) % copies : copy ^ threadIdx.x % copies;
      total += counters[threadIdx.x][channel * copies + turned];
    }
    if (total) atomicAdd(counts + (image * Channels + channel) * bins.levels + level, u64(total));
  }
}

template <class T, int Channels>
__global__ void __launch_bounds__(sweep_threads, 2)
    look_up_bytes(const T* __restrict__ images, u8* __restrict__ out, const u8* __restrict__ tables,
                  Pieces pieces, Bins bins, i64 image_stride, i32 channel_stride) {
  __shared__ u8 entries[Channels * 256];
  const i64 image = batch_index();
  if (image >= pieces.images) return;
  for (u32 at = threadIdx.x; at < Channels * 256; at += sweep_threads) {
    const i32 level = Leveller<T>{}(bins, same_bits<T>(u8(at)));
    entries[at] = tables[image * image_stride + at / 256 * channel_stride + level];
  }
  __syncthreads();
  const BytePiece<Channels> piece(images, pieces, image);
  const u8* const bytes = reinterpret_cast<const u8*>(images) + piece.start;
  out += piece.start;
  piece.sweep(
      is_aligned<Sixteen>(out),
      [&](i32 at) {
        Sixteen words = *reinterpret_cast<const Sixteen*>(bytes + at);
        u32 found[byte_places];
#pragma unroll
        for (int place = 0; place < byte_places; ++place) {
          const u32 table = 256 * piece.channel(place);
          found[place] = entries[dot_bytes(words.at[place / 4], 1u << place % 4 * 8, table)];
        }
        pack_samples<u8>(words.at, found);
        *reinterpret_cast<Sixteen*>(out + at) = words;
      },
      [&](i32 at, int place) { out[at] = entries[256 * piece.channel(place) + bytes[at]]; });
}
