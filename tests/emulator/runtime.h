// What a compiled kernel and the runtime that executes it know of each other.
#pragma once

struct dim3 {
  unsigned x, y, z;
};

namespace emu {

enum Access { read, write, atomic };

struct Kernel {
  void (*run)(void** arguments);
  void* (*shared_anchor)();  // an address inside the module's static shared memory
  int parameter_count;
  const int* parameters;  // for each: 0, or 1 for a pointer; the kind's letter; the size
};

// Constant for as long as a thread runs.
[[gnu::const]] dim3 thread_index();
[[gnu::const]] dim3 block_index();
[[gnu::const]] dim3 block_size();
[[gnu::const]] dim3 grid_size();

// Waits for the whole block, and returns how many threads voted yes.
int block_barrier(int line, bool vote);
// Waits for the lanes in `mask`, and returns the value that `source` offered.
unsigned long long warp_shuffle(unsigned mask, unsigned long long value, int source);
// The same, but returns the lanes that offered the value `wanted`.
unsigned warp_match(unsigned mask, unsigned long long value, unsigned long long wanted);
void warp_barrier(unsigned mask);
void check_access(const void* address, unsigned long size, Access access);

}  // namespace emu
