# Builds the CPU's kernel once for each instruction set, and the CUDA kernel's launcher.
# `loader.py` finds them at run time.
cmake_minimum_required(VERSION 3.18)
project(lendjax LANGUAGES CXX)

option(LENDJAX_STRICT "Make the compiler's warnings errors" OFF)
option(LENDJAX_SANITIZE "Build with AddressSanitizer and UndefinedBehaviorSanitizer" OFF)

if(MSVC)
  message(FATAL_ERROR "The kernel needs the vector types of GCC or Clang.")
endif()

find_package(Python REQUIRED COMPONENTS Interpreter)

# XLA refuses a handler that is newer than itself, and may refuse one that is over a year older. So
# take the headers of the jaxlib that is installed, which pip hides from a build. Without one, take
# those of the build's own, which is the oldest that lendjax supports.
set(where "
import jaxlib.version
if jaxlib.version.__version_info__ >= (0, 10):
    print(jaxlib.__path__[0], end='')
")
execute_process(
  COMMAND "${CMAKE_COMMAND}" -E env --unset=PYTHONPATH --unset=PYTHONNOUSERSITE
          "${Python_EXECUTABLE}" -c "${where}"
  OUTPUT_VARIABLE jaxlib ERROR_QUIET
)
if(NOT jaxlib)
  execute_process(COMMAND "${Python_EXECUTABLE}" -c "${where}" OUTPUT_VARIABLE jaxlib)
endif()
message(STATUS "XLA's headers are from ${jaxlib}")

# CMake's own search for files would take brackets in a folder's name for a pattern.
execute_process(
  COMMAND "${Python_EXECUTABLE}" sources.py
  WORKING_DIRECTORY "${CMAKE_CURRENT_SOURCE_DIR}" OUTPUT_VARIABLE sources
)
list(POP_FRONT sources digest)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${sources})

# The kernel relies on NaN, infinity and the order of its sums, whatever CXXFLAGS says. At the link,
# fast math would also make the whole process round tiny numbers to zero.
set(exact_math -fno-fast-math -fno-finite-math-only -fno-unsafe-math-optimizations)

function(add_build name source)
  add_library(${name} MODULE ${source})
  set_target_properties(
    ${name} PROPERTIES
    PREFIX "" OUTPUT_NAME "kernel-${digest}-${name}" SUFFIX ".so" CXX_VISIBILITY_PRESET hidden
  )
  target_compile_features(${name} PRIVATE cxx_std_17)
  target_include_directories(${name} SYSTEM PRIVATE "${jaxlib}/include")
  target_compile_options(${name} PRIVATE ${exact_math} ${ARGN})
  target_link_options(${name} PRIVATE ${exact_math})
  if(LENDJAX_STRICT)
    target_compile_options(${name} PRIVATE -Wall -Wextra -Werror)
  endif()
  if(LENDJAX_SANITIZE)
    set(sanitize -fsanitize=address,undefined -fno-sanitize-recover=all)
    target_compile_options(${name} PRIVATE ${sanitize} -O1 -g1 -D_GLIBCXX_ASSERTIONS)
    target_link_options(${name} PRIVATE ${sanitize})
  endif()
  install(TARGETS ${name} DESTINATION lendjax/native)
endfunction()

add_build(launcher cuda/launcher.cc)
target_link_libraries(launcher PRIVATE ${CMAKE_DL_LIBS})
add_build(baseline cpu/handlers.cc)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "^(x86_64|amd64|AMD64)$")
  add_build(avx2 cpu/handlers.cc -mavx2 -mfma)
endif()
