cmake_minimum_required(VERSION 3.18...3.30)
project(nmmcp LANGUAGES CXX)

find_package(Python 3.15 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

file(GLOB bindings CONFIGURE_DEPENDS nmmcp/engine/bindings/*.cpp)
nanobind_add_module(_compiled NOMINSIZE ${bindings})
# The bindings share the kernel's templates, which one translation unit compiles only once.
set_target_properties(_compiled PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
target_compile_features(_compiled PRIVATE cxx_std_17)
# Fused multiply-adds would round differently from the reference, and so break ties differently.
target_compile_options(_compiled PRIVATE -Wall -Wextra -ffp-contract=off)
target_link_libraries(_compiled PRIVATE Threads::Threads)
install(TARGETS _compiled LIBRARY DESTINATION nmmcp/engine)
