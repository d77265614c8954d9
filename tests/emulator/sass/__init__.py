"""Executing the machine code that NVRTC makes for sm_86, and counting what it does.

``listing`` reads a cubin, ``warps.h`` schedules its warps, ``instructions.cpp`` says what each
instruction does, and ``running`` launches it.
"""
