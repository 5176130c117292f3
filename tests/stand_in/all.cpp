// One library answers to every name.
#include "algebra.cpp"
#include "driver.cpp"
#include "nccl.cpp"
#include "nvrtc.cpp"
