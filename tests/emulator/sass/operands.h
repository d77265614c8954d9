// Reading and writing operands, and what an access to memory costs.
#pragma once
#include <cmath>

#include "warps.h"

inline u8* constant_at(const Warp& warp, const Operand& operand, u32 index, u32 bytes) {
  const Span bank = warp.block->launch.banks[operand.scale];
  const u32 at = u32(operand.value) + index + warp.registers[operand.second][0];
  if (u64(at) + bytes > bank.bytes) throw std::runtime_error("a constant lies outside its bank");
  return reinterpret_cast<u8*>(bank.start) + at;
}

// The bits of an operand, or of the word `word` places on.
inline Lanes<u32> bits(const Warp& warp, const Operand& operand, int word = 0) {
  if (operand.kind == in_register) {
    return warp.registers[operand.first + word * (operand.first != zero_register)];
  }
  u32 value = operand.value >> 32 * word;
  if (operand.kind == in_constant) {
    memcpy(&value, constant_at(warp, operand, warp.registers[operand.first][0] + 4 * word, 4), 4);
  }
  Lanes<u32> values;
  EACH_LANE values[lane] = value;
  return values;
}

inline float flushed(float value) {
  return std::fabs(value) < 0x1p-126f ? std::copysign(0.f, value) : value;
}

template <class T> Lanes<T> read(const Warp& warp, const Operand& operand) {
  Lanes<T> values;
  const Lanes<u32> low = bits(warp, operand);
  if constexpr (sizeof(T) == 8) {
    const Lanes<u32> high = bits(warp, operand, 1);
    EACH_LANE values[lane] = bit_cast<T>(u64(high[lane]) << 32 | low[lane]);
  } else {
    EACH_LANE values[lane] = bit_cast<T>(low[lane]);
  }
  if constexpr (std::is_floating_point_v<T>) {
    if (operand.absolute) EACH_LANE values[lane] = std::fabs(values[lane]);
  } else if (operand.inverted) {
    EACH_LANE values[lane] = ~values[lane];
  }
  if (operand.negated) EACH_LANE values[lane] = -values[lane];
  return values;
}

// Uniform registers and predicates have the same value in all lanes.
template <class T> void write(Warp& warp, const Operand& operand, const Lanes<T>& values) {
  if (operand.first == zero_register) return;
  const bool is_whole = operand.first > zero_register || warp.enabled == ~0u;
  using Word = std::conditional_t<sizeof(T) == 8, u64, u32>;
  for (u32 word = 0; word < sizeof(T) / 4; ++word) {
    Lanes<u32>& target = warp.registers[operand.first + word];
    if (is_whole) EACH_LANE target[lane] = bit_cast<Word>(values[lane]) >> 32 * word;
    else LANES_OF(warp.enabled) target[lane] = bit_cast<Word>(values[lane]) >> 32 * word;
  }
}

inline void set(Warp& warp, const Operand& operand, u32 truths) {
  const u32 lanes = operand.first > true_predicate ? ~0u : warp.enabled;
  u32& target = warp.predicates[operand.first];
  if (operand.first != true_predicate) target = (target & ~lanes) | (truths & lanes);
}

template <class Test> u32 truths(Test test) {
  u32 result = 0;
  EACH_LANE result |= u32(bool(test(lane))) << lane;
  return result;
}

enum Space { global, shared, local, constant };

inline void count_sectors(Launch& launch, u32 lanes, const Lanes<u64>& places) {
  u64 seen[32];
  int count = 0;
  LANES_OF(lanes) {
    const u64 sector = places[lane] / 32;
    if (count && seen[count - 1] == sector) continue;
    if (std::find(seen, seen + count, sector) == seen + count) seen[count++] = sector;
  }
  launch.sectors += count;
}

// A bank serves one word at a time, to any number of readers. Wide accesses go by parts of a warp.
inline void count_wavefronts(Launch& launch, u32 lanes, const Lanes<u64>& places, u32 bytes,
                             bool takes_turns) {
  const u32 words = std::max(bytes / 4, 1u), part = 32 / words;
  for (u32 first = 0; first < 32; first += part) {
    u32 asked[32][32];
    u8 counts[32] = {}, most = 0;
    LANES_OF(lanes & ~0u >> (32 - part) << first) {
      const u32 word = places[lane] / 4, bank = word % 32;
      u32* const end = asked[bank] + counts[bank];
      if (takes_turns || std::find(asked[bank], end, word) == end) {
        *end = word, most = std::max(most, ++counts[bank]);
      }
    }
    launch.wavefronts += most, launch.conflicts += most - (most > 0);
  }
}

// Where each enabled lane's access lies on the host, once it has been checked and counted.
inline Lanes<u64> locate(Warp& warp, const Operand& operand, Space space, u32 bytes,
                         bool takes_turns = false) {
  Launch& launch = warp.block->launch;
  Lanes<u64> places;
  const Lanes<u32>&low = warp.registers[operand.first], &uniform = warp.registers[operand.second];
  if (space == constant) {
    LANES_OF(warp.enabled) places[lane] = u64(constant_at(warp, operand, low[lane], bytes));
    return places;
  }
  const Lanes<u32>& high = warp.registers[operand.scale ? zero_register : operand.first + 1];
  // A generic address has the number of its space in its top byte: see running.py.
  if (space == global) space = Space(high[std::countr_zero(warp.enabled)] >> 24 & 3);
  if (space == global) {
    const u64 base = read<u64>(warp, {in_register, operand.second})[0] + operand.value;
    EACH_LANE places[lane] = (u64(high[lane]) << 32 | low[lane]) + base;
    count_sectors(launch, warp.enabled, places);
  } else {
    EACH_LANE places[lane] = u32(low[lane] * std::max(operand.scale, 1) + uniform[0] + operand.value);
    if (space == shared) count_wavefronts(launch, warp.enabled, places, bytes, takes_turns);
    else warp.stacks.resize(32 * stack_bytes);
  }
  Span span = {0, space == shared ? launch.shared_bytes : space == local ? stack_bytes : 0};
  LANES_OF(warp.enabled) {
    const auto holds = [&](Span own) {
      return places[lane] >= own.start && places[lane] - own.start + bytes <= own.bytes;
    };
    if (places[lane] & (bytes - 1)) throw std::runtime_error("a misaligned access");
    if (!holds(span) && (space != global || launch.span_count)) {
      const Span* const end = launch.spans + launch.span_count;
      const Span* found = space == global ? std::find_if(launch.spans, end, holds) : end;
      if (found == end) throw std::runtime_error("an access out of bounds");
      span = *found;
    }
    if (space == shared) places[lane] += u64(warp.block->shared.data());
    if (space == local) places[lane] += u64(warp.stacks.data()) + lane * stack_bytes;
  }
  return places;
}
