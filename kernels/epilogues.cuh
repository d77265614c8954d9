// An epilogue takes each value on its way into the output. Point steps that follow a filter are
// compiled into one (see gpufilt/backends/cuda/programs/epilogues.py); else it is `Unchanged`.
#pragma once
#include "convert.cuh"

template <class T> struct Unchanged {
  using Out = T;
  i32 unused;  // a kernel's argument cannot be empty

  __device__ __forceinline__ T operator()(T value) const { return value; }
};

// `In` is the type of the steps' input, whose bits a kernel may hold as another type.
template <class Program, class In, class O> struct PointSteps {
  using Out = O;
  typename Program::Parameters parameters;

  template <class T> __device__ __forceinline__ O operator()(T value) const {
    O result;
    Program::run(same_bits<In>(value), parameters, [&](int, auto last) { result = O(last); });
    return result;
  }
};
