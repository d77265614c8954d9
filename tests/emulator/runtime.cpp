// Executes a launch: block by block, a block's threads as fibers, both in a seeded random order.
//
// Kernels are compiled with g++'s sanitizer instrumentation but linked against the hooks at the end
// of this file, so every load and store is checked against the launch's buffers, and shared memory
// for races.
#include "runtime.h"

#include <link.h>
#include <setjmp.h>
#include <ucontext.h>

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <numeric>
#include <random>
#include <string>
#include <vector>
#ifdef __x86_64__
#include <xmmintrin.h>
#endif

constexpr size_t most_shared = 48 << 10;
thread_local __attribute__((aligned(16))) unsigned char dynamic_shared[most_shared];

namespace {

constexpr int most_threads = 1024;
constexpr size_t stack_bytes = 128 << 10;

struct Span {
  uintptr_t start, size;
  bool holds(uintptr_t address, size_t bytes) const {
    return address - start < size && bytes <= size - (address - start);
  }
};

struct Fiber {
  jmp_buf context;
  bool created, exited;
  unsigned awaited_lanes, matches;
  unsigned long long offered, wanted, received;
  int source;
};

// Who last touched a byte of shared memory in one way, since the last barrier.
struct Mark {
  uint32_t phase, warp_phase;
  int16_t thread;
  bool several_lanes, several_warps;
};

alignas(64) char stacks[most_threads][stack_bytes];
Fiber fibers[most_threads];
Mark marks[2 * most_shared + 4096][3];
jmp_buf scheduler;
std::minstd_rand shuffler;
std::string error;

const emu::Kernel* kernel;
void** arguments;
std::vector<Span> buffers, constants;
Span static_shared, launch_shared;
dim3 grid, block, current_block;
int threads, current, exited;
std::vector<int> ready;
uint32_t phase, warp_phases[most_threads / 32];
int at_barrier, barrier_line, votes, counted_votes;

[[noreturn]] void fail(const std::string& fault) {
  error = fault + " (block " + std::to_string(current_block.x) + ", thread " + std::to_string(current) + ")";
  _longjmp(scheduler, 1);
}

void suspend() {
  if (!_setjmp(fibers[current].context)) _longjmp(scheduler, 1);
}

// Wakes the lanes in `mask` once all of them that have not exited are waiting for it.
void settle_warp(int first, unsigned mask) {
  Fiber* warp = fibers + first;
  unsigned present = 0;
  for (int lane = std::min(32, threads - first) - 1; lane >= 0; --lane) {
    if (!(mask >> lane & 1) || warp[lane].exited) continue;
    if (warp[lane].awaited_lanes != mask) return;
    present |= 1u << lane;
  }
  for (int lane = 0; lane < 32; ++lane) {
    if (!(present >> lane & 1)) continue;
    Fiber& fiber = warp[lane];
    if (fiber.source >= 0) {
      fiber.received = present >> fiber.source & 1 ? warp[fiber.source].offered : 0xdeadbeefdeadbeef;
    } else {
      fiber.matches = 0;
      for (int other = 0; other < 32; ++other) {
        fiber.matches |= unsigned(present >> other & 1 && warp[other].offered == fiber.wanted) << other;
      }
    }
    fiber.awaited_lanes = 0;
    ready.push_back(first + lane);
  }
}

Fiber& meet_warp(unsigned mask, unsigned long long offered, int source, unsigned long long wanted) {
  if (!(mask >> current % 32 & 1)) fail("a lane is missing from its own warp mask");
  Fiber& fiber = fibers[current];
  fiber.awaited_lanes = mask, fiber.offered = offered, fiber.source = source, fiber.wanted = wanted;
  settle_warp(current & ~31, mask);
  suspend();
  return fiber;
}

void run_fiber() {
  for (;;) {
    kernel->run(arguments);
    fibers[current].exited = true;
    ++exited;
    const int first = current & ~31;
    for (int other = first; other < std::min(first + 32, threads); ++other) {
      if (fibers[other].awaited_lanes) settle_warp(first, fibers[other].awaited_lanes);
    }
    suspend();
  }
}

// Switching is by _longjmp, as swapcontext makes a system call each time.
[[gnu::noinline]] void resume(int thread) {
  current = thread;
  if (_setjmp(scheduler)) return;
  if (fibers[thread].created) _longjmp(fibers[thread].context, 1);
  fibers[thread].created = true;
  static ucontext_t start;
  getcontext(&start);
  start.uc_stack = {stacks[thread], 0, stack_bytes};
  makecontext(&start, run_fiber, 0);
  setcontext(&start);
}

void run_block() {
  for (Span span : {static_shared, launch_shared}) memset((void*)span.start, shuffler() | 0x81, span.size);
  ++phase;
  exited = at_barrier = votes = 0;
  ready.resize(threads);
  for (int thread = 0; thread < threads; ++thread) {
    ready[thread] = thread;
    fibers[thread].exited = false, fibers[thread].awaited_lanes = 0;
  }
  while (!ready.empty() && error.empty()) {
    std::swap(ready[shuffler() % ready.size()], ready.back());
    const int thread = ready.back();
    ready.pop_back();
    resume(thread);
  }
  if (error.empty() && exited < threads) {
    error = "deadlock: some threads wait at a barrier or warp operation that others never reach";
  }
}

void check_race(size_t offset, size_t size, emu::Access access) {
  const uint32_t warp_phase = warp_phases[current / 32];
  for (size_t byte = offset; byte < offset + size; ++byte) {
    for (int kind = 0; kind < 3; ++kind) {
      const Mark& mark = marks[byte][kind];
      if (mark.phase != phase || (kind == access && kind != emu::write)) continue;
      const bool other_warp = mark.several_warps || mark.thread / 32 != current / 32;
      const bool other_lane = mark.several_lanes || mark.thread != current;
      if (other_warp || (other_lane && mark.warp_phase == warp_phase)) {
        fail("race on shared memory with thread " + std::to_string(mark.thread) + ": a barrier is missing");
      }
    }
    Mark& own = marks[byte][access];
    const bool recent = own.phase == phase;
    own = {phase, warp_phase, int16_t(current),
           recent && own.warp_phase == warp_phase && (own.several_lanes || own.thread != current),
           recent && (own.several_warps || own.thread / 32 != current / 32)};
  }
}

// Finds the kernel's module by an address in its thread-local storage, which is its shared memory.
int find_module(dl_phdr_info* module, size_t, void* anchor) {
  constants.clear();
  static_shared = {};
  for (auto* part = module->dlpi_phdr; part < module->dlpi_phdr + module->dlpi_phnum; ++part) {
    if (part->p_type == PT_LOAD) constants.push_back({module->dlpi_addr + part->p_vaddr, part->p_memsz});
    if (part->p_type == PT_TLS) static_shared = {uintptr_t(module->dlpi_tls_data), part->p_memsz};
  }
  return static_shared.holds(uintptr_t(anchor), 1);
}

dim3 unravel(size_t index, dim3 size) {
  return {unsigned(index % size.x), unsigned(index / size.x % size.y), unsigned(index / size.x / size.y)};
}

}  // namespace

namespace emu {

dim3 thread_index() { return unravel(current, block); }
dim3 block_index() { return current_block; }
dim3 block_size() { return block; }
dim3 grid_size() { return grid; }

int block_barrier(int line, bool vote) {
  if (at_barrier++ && line != barrier_line) fail("threads wait at different barriers");
  barrier_line = line;
  votes += vote;
  if (at_barrier == threads) {
    counted_votes = votes;
    at_barrier = votes = 0;
    ++phase;
    ready.resize(threads);
    std::iota(ready.begin(), ready.end(), 0);
  }
  suspend();
  return counted_votes;
}

unsigned long long warp_shuffle(unsigned mask, unsigned long long value, int source) {
  return meet_warp(mask, value, source, 0).received;
}

unsigned warp_match(unsigned mask, unsigned long long value, unsigned long long wanted) {
  return meet_warp(mask, value, -1, wanted).matches;
}

void warp_barrier(unsigned mask) {
  const uint32_t before = warp_phases[current / 32];
  meet_warp(mask, 0, 0, 0);
  warp_phases[current / 32] = std::max(warp_phases[current / 32], before + 1);
}

void check_access(const void* pointer, unsigned long size, Access access) {
  const auto address = uintptr_t(pointer);
  if (Span{uintptr_t(stacks[current]), stack_bytes}.holds(address, size)) return;
  if (static_shared.holds(address, size)) return check_race(most_shared + address - static_shared.start, size, access);
  if (launch_shared.holds(address, size)) return check_race(address - launch_shared.start, size, access);
  const auto holds = [&](Span span) { return span.holds(address, size); };
  if (std::any_of(buffers.begin(), buffers.end(), holds)) return;
  if (access == read && std::any_of(constants.begin(), constants.end(), holds)) return;
  fail(std::string("out-of-bounds ") + (access == read ? "read" : "write"));
}

}  // namespace emu

extern "C" {

// Returns the first fault, or an empty string.
const char* emu_launch(const emu::Kernel* launched, const dim3* sizes, size_t shared_bytes,
                       void** values, const Span* spans, int span_count, unsigned seed) {
  kernel = launched, grid = sizes[0], block = sizes[1], arguments = values;
  threads = block.x * block.y * block.z;
  buffers.assign(spans, spans + span_count);
  launch_shared = {uintptr_t(dynamic_shared), shared_bytes};
  dl_iterate_phdr(find_module, kernel->shared_anchor());
  shuffler.seed(seed);
  error.clear();
  std::vector<size_t> order(size_t(grid.x) * grid.y * grid.z);
  std::iota(order.begin(), order.end(), 0);
  std::shuffle(order.begin(), order.end(), shuffler);
#ifdef __x86_64__
  const unsigned control = _mm_getcsr();
  _mm_setcsr(control | 0x8040);  // flush denormals, as CuPy's -ftz=true does for float32
#endif
  for (size_t i = 0; i < order.size() && error.empty(); ++i) {
    current_block = unravel(order[i], grid);
    run_block();
  }
#ifdef __x86_64__
  _mm_setcsr(control);
#endif
  if (!error.empty()) {
    for (Fiber& fiber : fibers) fiber.created = false;
  }
  return error.c_str();
}

#define EMU_HOOKS(size)                                                                   \
  void __tsan_read##size(void* address) { emu::check_access(address, size, emu::read); } \
  void __tsan_write##size(void* address) { emu::check_access(address, size, emu::write); }
EMU_HOOKS(1) EMU_HOOKS(2) EMU_HOOKS(4) EMU_HOOKS(8) EMU_HOOKS(16)
void __tsan_read_range(void* address, size_t size) { emu::check_access(address, size, emu::read); }
void __tsan_write_range(void* address, size_t size) { emu::check_access(address, size, emu::write); }
void __tsan_init() {}
void __ubsan_handle_out_of_bounds_abort() { fail("out-of-bounds index into an array"); }
void __ubsan_handle_type_mismatch_v1_abort() { fail("misaligned access"); }
void __ubsan_handle_float_cast_overflow_abort() { fail("a float does not fit its integer type"); }
void __ubsan_handle_divrem_overflow_abort() { fail("integer division by zero"); }
#define EMU_OVERFLOW(op) \
  void __ubsan_handle_##op##_overflow_abort() { fail("signed overflow"); }
EMU_OVERFLOW(add) EMU_OVERFLOW(sub) EMU_OVERFLOW(mul) EMU_OVERFLOW(negate)
}
