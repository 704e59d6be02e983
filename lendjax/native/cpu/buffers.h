// XLA's arrays, checked and read one game at a time.
//
// In a batch, the first axis of every array runs over the games. In an argument, an axis of length
// one is broadcast. Floats of either precision are read and written as doubles.
#pragma once

#include <algorithm>
#include <stdexcept>
#include <type_traits>
#include <utility>
#include <vector>

#include "xla/ffi/api/ffi.h"

namespace lendjax {

namespace ffi = xla::ffi;

inline void require(bool holds, const char* otherwise) {
  if (!holds) throw std::invalid_argument(otherwise);
}

// A count of banks or pairs. This bound leaves room for spare lanes in 32-bit indices.
inline int checked_count(int64_t count) {
  require(count < int64_t{1} << 30, "the game has 2^30 or more banks or pairs");
  return int(count);
}

struct Games {
  int64_t count;
  int axes;  // one for a batch, and none for a single game

  // Finds the games from a result that has `own_axes` axes for each game.
  static Games of(const ffi::AnyBuffer& result, size_t own_axes) {
    const auto shape = result.dimensions();
    return shape.size() > own_axes ? Games{shape[0], 1} : Games{1, 0};
  }
};

// One of XLA's arrays, whose elements are known to be of type `T`, or float32 in place of double.
template <typename T>
struct Array : ffi::AnyBuffer {
  Array(ffi::AnyBuffer buffer) : ffi::AnyBuffer(buffer) {
    const ffi::DataType type = element_type();
    if constexpr (std::is_same_v<T, double>) {
      require(type == ffi::F64 || type == ffi::F32, "no float");
    } else if constexpr (std::is_same_v<T, int32_t>) {
      require(type == ffi::S32, "no int32");
    } else {
      static_assert(std::is_same_v<T, uint8_t>);
      require(type == ffi::U8, "no uint8");
    }
  }
};

// An argument, which holds a number, a vector or a matrix for each game.
template <typename T>
class Argument {
 public:
  Argument(const Array<T>& buffer, Games games, int rows = 1, int columns = 1)
      : data_(buffer.untyped_data()),
        narrow_(buffer.element_type() == ffi::F32),
        rows_(rows),
        columns_(columns) {
    const auto shape = buffer.dimensions();
    const int own_axes = int(shape.size()) - games.axes;
    require(own_axes >= 0 && own_axes <= 2, "an argument has too few or too many axes");
    const int64_t given_games = games.axes > 0 ? shape[0] : 1;
    given_rows_ = own_axes == 2 ? shape[games.axes] : 1;
    given_columns_ = own_axes >= 1 ? shape.back() : 1;
    const auto fits = [](int64_t given, int64_t wanted) { return given == wanted || given == 1; };
    require(fits(given_games, games.count), "the arguments have different numbers of games");
    require(fits(given_rows_, rows) && fits(given_columns_, columns), "the shapes disagree");
    stride_ = given_games == 1 ? 0 : given_rows_ * given_columns_;
  }

  bool is_shared() const { return stride_ == 0; }
  bool is_narrow() const { return narrow_; }

  T number(int64_t game) const { return at(game * stride_); }

  // All of a game's values, row by row. They are copied only if they are float32 or repeat.
  const T* values(int64_t game) {
    const int64_t first = game * stride_;
    const bool whole = given_rows_ == rows_ && given_columns_ == columns_;
    if (whole && !narrow_) return static_cast<const T*>(data_) + first;
    if (first == copied_from_) return copy_.data();
    copy_.resize(size_t(rows_) * columns_);
    for (int64_t row = 0; row < rows_; ++row) {
      const int64_t start = first + (given_rows_ == 1 ? 0 : row * given_columns_);
      T* target = copy_.data() + row * columns_;
      if (given_columns_ == 1) {
        std::fill_n(target, columns_, at(start));
      } else {
        for (int column = 0; column < columns_; ++column) target[column] = at(start + column);
      }
    }
    copied_from_ = first;
    return copy_.data();
  }

 private:
  const void* data_;
  bool narrow_;
  int rows_;
  int columns_;
  int64_t given_rows_;
  int64_t given_columns_;
  int64_t stride_;
  std::vector<T> copy_;
  int64_t copied_from_ = -1;

  T at(int64_t index) const {
    return narrow_ ? T(static_cast<const float*>(data_)[index])
                   : static_cast<const T*>(data_)[index];
  }
};

// A result, which holds `width` values for each game.
template <typename T>
class Result {
 public:
  Result(const Array<T>& buffer, Games games, int width = 1)
      : data_(buffer.element_count() > 0 ? buffer.untyped_data() : nullptr),
        narrow_(buffer.element_type() == ffi::F32),
        width_(width) {
    const size_t size = size_t(games.count) * width;
    require(!data_ || buffer.element_count() == size, "a result has the wrong size");
  }

  // Where to write a game's values, until `close`; or null if nobody reads them.
  T* open(int64_t game) {
    if (!data_) return nullptr;
    if (!narrow_) return static_cast<T*>(data_) + game * width_;
    draft_.resize(width_);
    return draft_.data();
  }

  void close(int64_t game) {
    if (!data_ || !narrow_) return;
    std::copy(draft_.begin(), draft_.end(), static_cast<float*>(data_) + game * width_);
  }

  void set(int64_t game, T value) {
    if (T* place = open(game)) *place = value;
    close(game);
  }

 private:
  void* data_;
  bool narrow_;
  int width_;
  std::vector<T> draft_;
};

template <typename Arguments, typename Results>
struct Call {
  bool dense;
  Array<int32_t> lender_of;  // the ends of the links; both are empty for a dense game
  Array<int32_t> borrower_of;
  Arguments arguments;
  Results results;
};

// XLA's list of arrays, which converts to one of the structs of `calls.h`.
template <typename List>
class Unnamed {
 public:
  explicit Unnamed(List list) : list_(list) {}

  template <typename Named>
  operator Named() const {
    constexpr size_t kCount = sizeof(Named) / sizeof(ffi::AnyBuffer);
    require(list_.size() == kCount, "the call has too few or too many arrays");
    return named<Named>(std::make_index_sequence<kCount>());
  }

 private:
  List list_;

  template <typename Named, size_t... kPlaces>
  Named named(std::index_sequence<kPlaces...>) const {
    return {buffer_of(*list_.template get<ffi::AnyBuffer>(kPlaces))...};
  }

  static ffi::AnyBuffer buffer_of(ffi::AnyBuffer argument) { return argument; }
  static ffi::AnyBuffer buffer_of(ffi::Result<ffi::AnyBuffer> result) { return *result; }
};

// The length of the last axis, or of the axis that is `back` places before it.
inline int length(const ffi::AnyBuffer& buffer, size_t back = 0) {
  const auto shape = buffer.dimensions();
  require(back < shape.size(), "an array has too few axes");
  return checked_count(shape[shape.size() - 1 - back]);
}

}  // namespace lendjax
