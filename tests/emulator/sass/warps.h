// The state of a launch, and the order in which its warps and their lanes run.
//
// A warp runs until it ends or meets a barrier. Of its lanes that do not wait, those with the
// lowest program counter go first.
#pragma once
#include <algorithm>
#include <bit>
#include <cstdint>
#include <cstring>
#include <functional>
#include <stdexcept>
#include <string>
#include <vector>

using u8 = uint8_t;
using u32 = uint32_t;
using i32 = int32_t;
using u64 = uint64_t;
using i64 = int64_t;
using std::bit_cast;

#define EACH_LANE for (int lane = 0; lane < 32; ++lane)
#define LANES_OF(mask) \
  for (u32 rest = mask, lane; rest && (lane = std::countr_zero(rest), true); rest &= rest - 1)

template <class T> struct alignas(64) Lanes {
  T at[32];
  T& operator[](int lane) { return at[lane]; }
  T operator[](int lane) const { return at[lane]; }
};

enum Kind { in_register, in_predicate, number, in_constant, in_memory };
constexpr int zero_register = 255, true_predicate = 7, register_count = 320;

struct Operand {
  int kind, first, second;
  u64 value;
  int scale, part;
  bool negated, absolute, inverted;
};

struct Span {
  u64 start, bytes;
};

// As `_Launch` in running.py.
struct Launch {
  u32 grid[3], block[3], shared_bytes, span_count;
  const Span* spans;  // the global memory that may be touched; anything, if there are none
  Span banks[5];
  u64* executed;  // for each instruction
  u64 sectors, wavefronts, conflicts;
  u32 faulty;  // the instruction at which it stopped
};

constexpr u32 stack_bytes = 4096;

struct Block {
  Launch& launch;
  u32 index[3];
  std::vector<u8> shared;
  u32 votes = 0, arrivals = 0, last_votes = 0, last_arrivals = 0;
};

struct Warp {
  Lanes<u32> registers[register_count];
  u32 predicates[16];
  Block* block;
  u32 first_thread, live, running, enabled, pc;
  u32 places[32], awaited[32];  // of the lanes that are not running: where, and for whom they wait
  u32 waiting, at_barrier, convergence[16];
  bool is_diverted;
  std::vector<u8> stacks;

  void park(u32 lanes, u32 place) {
    LANES_OF(lanes) places[lane] = place;
    running &= ~lanes, is_diverted = true;
  }
  void jump(u32 place) {
    if (enabled == live) pc = place;
    else park(enabled, place);
  }
  void await(u32 lanes) {
    if (!(lanes & live & ~enabled)) return;
    LANES_OF(enabled) awaited[lane] = lanes;
    waiting |= enabled, park(enabled, pc);
  }
  // Whether any lane can go on.
  bool schedule() {
    park(running, pc), is_diverted = false;
    LANES_OF(waiting) {
      if (!(awaited[lane] & live & ~waiting)) {
        bool is_together = true;
        const u32 group = awaited[lane] & live, wanted = awaited[lane];
        LANES_OF(group) is_together &= awaited[lane] == wanted;
        if (is_together) waiting &= ~group;
      }
    }
    const u32 ready = live & ~waiting & ~at_barrier;
    pc = ~0u;
    LANES_OF(ready) pc = std::min(pc, places[lane]);
    LANES_OF(ready) running |= u32(places[lane] == pc) << lane;
    return ready;
  }
};

struct Instruction {
  Operand guard;
  std::function<void(Warp&)> effect;
};

inline u32 predicate(const Warp& warp, const Operand& operand) {
  return warp.predicates[operand.first] ^ -u32(operand.negated);
}

inline void run_warp(const std::vector<Instruction>& code, Warp& warp, Launch& launch) {
  while (warp.schedule()) {
    while (!warp.is_diverted) {
      const Instruction& next = code.at(launch.faulty = warp.pc++);
      ++launch.executed[launch.faulty];
      if ((warp.enabled = warp.running & predicate(warp, next.guard))) next.effect(warp);
    }
  }
}

inline void run_block(const std::vector<Instruction>& code, Block& block, std::vector<Warp>& warps) {
  const u32 threads = block.launch.block[0] * block.launch.block[1] * block.launch.block[2];
  block.shared.assign(block.launch.shared_bytes, 0xA5);
  for (u32 index = 0; index < warps.size(); ++index) {
    Warp& warp = warps[index];
    warp.block = &block, warp.first_thread = 32 * index, warp.predicates[true_predicate] = ~0u;
    warp.running = warp.live = ~0u >> (32 - std::min(threads - 32 * index, 32u));
    warp.pc = warp.waiting = warp.at_barrier = 0;
  }
  for (bool goes_on = true; goes_on;) {
    goes_on = false;
    for (Warp& warp : warps) {
      run_warp(code, warp, block.launch);
      if (warp.live != warp.at_barrier) throw std::runtime_error("lanes wait for each other for ever");
      goes_on |= warp.live != 0, warp.at_barrier = 0;
    }
    block.last_votes = block.votes, block.last_arrivals = block.arrivals;
    block.votes = block.arrivals = 0;
  }
}
