# Builds the native kernel. pip runs this through scikit-build-core; see pyproject.toml.
cmake_minimum_required(VERSION 3.18)
project(torchrelay LANGUAGES CXX)

option(TORCHRELAY_STRICT "Treat warnings as errors" OFF)
option(TORCHRELAY_SANITIZE "Build with the address and undefined-behaviour sanitizers" OFF)

if(MSVC OR NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang|IntelLLVM")
  message(FATAL_ERROR "The kernel is written with the vector types of GCC and Clang")
endif()

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

set(home torchrelay/solvers/gradient/native)

# Each build carries a fingerprint of its source, by which native/builds.py tells whether it fits a source tree.
file(GLOB_RECURSE sources CONFIGURE_DEPENDS ${home}/src/[a-z]*.[ch]pp)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${sources})
foreach(source IN LISTS sources)
  file(SHA256 "${source}" digest)
  list(APPEND digests ${digest})
endforeach()
list(SORT digests)
string(CONCAT digests ${digests})
string(SHA256 fingerprint "${digests}")
file(CONFIGURE OUTPUT fingerprint.cpp CONTENT [[
extern "C" __attribute__((used, visibility("default"))) const char torchrelay_fingerprint[] = "@fingerprint@";
]] @ONLY)

# Each instruction set gets a module of its own. Within one, the linker could pick another's copy of an inline function.
function(add_variant name)
  nanobind_add_module(_${name} NOMINSIZE NB_SUPPRESS_WARNINGS ${home}/src/binding.cpp
                      "${CMAKE_CURRENT_BINARY_DIR}/fingerprint.cpp")
  target_compile_definitions(_${name} PRIVATE TORCHRELAY_MODULE=_${name})
  target_compile_options(_${name} PRIVATE -fno-math-errno -ffp-contract=fast -Wall -Wextra -Wshadow ${ARGN})
  target_link_libraries(_${name} PRIVATE Threads::Threads)
  if(TORCHRELAY_STRICT)
    target_compile_options(_${name} PRIVATE -Werror)
  endif()
  if(TORCHRELAY_SANITIZE)
    target_compile_options(_${name} PRIVATE -O1 -fsanitize=address,undefined -fno-sanitize-recover=all)
    target_link_options(_${name} PRIVATE -fsanitize=address,undefined)
  endif()
  install(TARGETS _${name} LIBRARY DESTINATION ${home})
endfunction()

add_variant(baseline)

include(CheckCXXSourceCompiles)
check_cxx_source_compiles("#ifndef __x86_64__\n#error\n#endif\nint main() { return __builtin_cpu_supports(\"avx512dq\"); }" X86)
if(X86)
  target_compile_definitions(_baseline PRIVATE TORCHRELAY_X86_VARIANTS)
  # The other two already give the sanitizers both sizes of tile.
  if(NOT TORCHRELAY_SANITIZE)
    add_variant(avx2 -mavx2 -mfma)
  endif()
  add_variant(avx512 -mavx2 -mfma -mavx512f -mavx512dq)
endif()
