# Builds the CPU kernel: one shared library for each instruction set, which Python picks from at run time.
cmake_minimum_required(VERSION 3.20)
project(jaxqp LANGUAGES NONE)

option(JAXQP_STRICT "Fail if the kernel cannot be built" OFF)
set(JAXQP_SANITIZE "" CACHE STRING "A value for -fsanitize")

# The kernel is optional, so an install goes on without it.
include(CheckLanguage)
check_language(CXX)
if(CMAKE_CXX_COMPILER)
  enable_language(CXX)
endif()
if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR WIN32)
  if(JAXQP_STRICT)
    message(FATAL_ERROR "The kernel needs GCC or Clang.")
  endif()
  message(WARNING "Found neither GCC nor Clang, so jaxqp is installed without its kernel.")
  return()
endif()

# Both sets of headers come from Python packages.
find_package(Python REQUIRED COMPONENTS Interpreter)
function(find_headers variable package folder)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c
            "from importlib.metadata import distribution; print(distribution('${package}').locate_file('${folder}'))"
    OUTPUT_VARIABLE path OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)
  set(${variable} "${path}" PARENT_SCOPE)
endfunction()
find_headers(xla_headers jaxlib jaxlib/include)
find_headers(eigen_headers cmeel-eigen cmeel.prefix/include/eigen3)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
include_directories(SYSTEM "${xla_headers}" "${eigen_headers}")
add_compile_definitions(EIGEN_MPL2_ONLY EIGEN_DONT_PARALLELIZE)
# No fast-math: NaN and inf carry meaning here.
add_compile_options(-Wall -Wextra -fno-math-errno -ffp-contract=fast)
# The loops are short, and calls to memset in their place cost more than they do.
add_compile_options($<$<CXX_COMPILER_ID:GNU>:-fno-tree-loop-distribute-patterns>)
if(NOT JAXQP_SANITIZE AND CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  # Counting takes a quarter of the instructions in those loops. Longer ones would run out of registers if unrolled.
  add_compile_options(-funroll-loops --param=max-unroll-times=2 --param=max-unrolled-insns=40
                      --param=max-average-unrolled-insns=40)
endif()
if(JAXQP_SANITIZE)
  add_compile_options(-fsanitize=${JAXQP_SANITIZE} -fno-sanitize-recover=all -fno-omit-frame-pointer -O1 -g1)
  add_link_options(-fsanitize=${JAXQP_SANITIZE})
  add_compile_definitions(_GLIBCXX_ASSERTIONS)
endif()
if(JAXQP_SANITIZE MATCHES "address")
  add_compile_definitions(JAXQP_ADDRESS_SANITIZER)
endif()

set(source jaxqp/_engine/kernel/cpp)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS jaxqp/_engine/constants.py)
execute_process(COMMAND "${Python_EXECUTABLE}" -I "${CMAKE_SOURCE_DIR}/jaxqp/_engine/kernel/write_constants.py"
                        "${CMAKE_BINARY_DIR}/generated/constants.h" COMMAND_ERROR_IS_FATAL ANY)
include_directories(${source} "${CMAKE_BINARY_DIR}/generated")
add_library(common OBJECT ${source}/ffi/ffi.cc ${source}/linear/pattern.cc ${source}/linear/analysis.cc)
file(GLOB solver CONFIGURE_DEPENDS ${source}/method/*.cc)
list(APPEND solver ${source}/ffi/group.cc ${source}/ffi/job.cc ${source}/linear/dense.cc ${source}/linear/sparse.cc)
# GCC finds uninitialised values in the AVX-512 intrinsics that Eigen uses, where there are none.
set_source_files_properties(${source}/linear/library.cc PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON COMPILE_OPTIONS
                            "$<$<CXX_COMPILER_ID:GNU>:-Wno-maybe-uninitialized>;-O2")
set_source_files_properties(${source}/method/pullback.cc PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON COMPILE_OPTIONS
                            -ffp-contract=off)

function(add_variant name)
  add_library(${name} MODULE ${solver} ${source}/linear/library.cc $<TARGET_OBJECTS:common>)
  target_compile_options(${name} PRIVATE ${ARGN})
  set_target_properties(${name} PROPERTIES PREFIX "lib" SUFFIX ".so" UNITY_BUILD ${JAXQP_UNITY} UNITY_BUILD_BATCH_SIZE 0)
  install(TARGETS ${name} DESTINATION jaxqp/_engine/kernel)
endfunction()

set(JAXQP_UNITY ON CACHE BOOL "Compile each variant as one unit, which is faster")
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  # GCC 12.2 crashes on masks of 64-bit lanes for plain SSE2. jaxlib's wheels need AVX, which implies this.
  add_variant(generic -msse4.2)
  add_variant(avx2 -mavx2 -mfma)
  add_variant(avx512 -mavx512f -mavx512dq -mavx512vl -mfma)
else()
  add_variant(generic)
endif()
