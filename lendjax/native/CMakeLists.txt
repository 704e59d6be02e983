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
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c "import jaxlib; print(jaxlib.__path__[0], end='')"
  OUTPUT_VARIABLE jaxlib
)

# A library's name holds the hash of its sources, so the loader never takes a stale one.
file(GLOB sources CONFIGURE_DEPENDS *.h */*.cc */*.h)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${sources})
set(digests "")
foreach(source IN LISTS sources)
  file(SHA256 "${source}" digest)
  string(APPEND digests "${digest}")
endforeach()
string(SHA256 digest "${digests}")
string(SUBSTRING "${digest}" 0 12 digest)

function(add_build name source)
  add_library(${name} MODULE ${source})
  set_target_properties(
    ${name} PROPERTIES
    PREFIX "" OUTPUT_NAME "kernel-${digest}-${name}" SUFFIX ".so" CXX_VISIBILITY_PRESET hidden
  )
  target_compile_features(${name} PRIVATE cxx_std_17)
  target_include_directories(${name} SYSTEM PRIVATE "${jaxlib}/include")
  target_compile_options(${name} PRIVATE ${ARGN})
  if(LENDJAX_STRICT)
    target_compile_options(${name} PRIVATE -Wall -Wextra -Werror)
  endif()
  if(LENDJAX_SANITIZE)
    set(sanitize -fsanitize=address,undefined -fno-sanitize-recover=all)
    target_compile_options(${name} PRIVATE ${sanitize} -O1 -g -D_GLIBCXX_ASSERTIONS)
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
