// The unnormalised 2-D DFT, for sides with no large prime factor. Those of 2, 3 and 5 are the fastest.
//
// An array is cut into strips that are one vector wide. A transform runs down each strip in the first cache,
// the strips are transposed, and it runs down the new ones. So a spectrum is the transpose of its wave.
#pragma once

#include <algorithm>
#include <complex>
#include <numeric>
#include <vector>

#include "lanes.h"

namespace ptyjax {

// Where a vector is: its strip, its place down that strip, and its index among all.
struct Point {
  int strip, down, index;
};

// An array of `length` x `breadth`. The lanes beyond its breadth hold zero.
struct Strips {
  int length = 0, breadth = 0;
  int count() const { return vectors_for(breadth); }
  // One more than is needed keeps the strips of a power of two from sharing the same lines of the cache.
  int stride() const { return vectors_for(length) * kLanes + 1; }
  Strips transposed() const { return {breadth, length}; }

  template <class Visit>
  void for_each(Visit visit) const {
    for (int strip = 0, strips = count(), end = length, apart = stride(); strip < strips; ++strip)
      for (int down = 0; down < end; ++down) visit(Point{strip, down, strip * apart + down});
  }
};

inline void dft(Complex (&v)[2]) {
  const Complex difference = v[0] - v[1];
  v[0] = v[0] + v[1], v[1] = difference;
}

inline void dft(Complex (&v)[3]) {
  const Complex both = v[1] + v[2], even = v[0] - both * 0.5f, odd = times_minus_i(v[1] - v[2]) * 0.866025404f;
  v[0] = v[0] + both, v[1] = even + odd, v[2] = even - odd;
}

inline void dft(Complex (&v)[4]) {
  const Complex a = v[0] + v[2], b = v[0] - v[2], c = v[1] + v[3], d = times_minus_i(v[1] - v[3]);
  v[0] = a + c, v[1] = b + d, v[2] = a - c, v[3] = b - d;
}

inline void dft(Complex (&v)[5]) {
  const float cos1 = 0.309016994f, cos2 = -0.809016994f, sin1 = 0.951056516f, sin2 = 0.587785252f;
  const Complex a = v[1] + v[4], b = v[2] + v[3], c = times_minus_i(v[1] - v[4]), d = times_minus_i(v[2] - v[3]);
  const Complex even1 = v[0] + a * cos1 + b * cos2, even2 = v[0] + a * cos2 + b * cos1;
  const Complex odd1 = c * sin1 + d * sin2, odd2 = c * sin2 - d * sin1;
  v[0] = v[0] + a + b, v[1] = even1 + odd1, v[2] = even2 + odd2, v[3] = even2 - odd2, v[4] = even1 - odd1;
}

inline void dft(Complex (&v)[8]) {
  Complex even[4] = {v[0], v[2], v[4], v[6]}, odd[4] = {v[1], v[3], v[5], v[7]};
  dft(even), dft(odd);
  odd[1] = (odd[1] + times_minus_i(odd[1])) * 0.707106781f;
  odd[2] = times_minus_i(odd[2]);
  odd[3] = (times_minus_i(odd[3]) - odd[3]) * 0.707106781f;
  for (int k = 0; k < 4; ++k) v[k] = even[k] + odd[k], v[k + 4] = even[k] - odd[k];
}

// The transform down one strip, in place, by decimation in frequency. Frequency k ends up at `order()[k]`.
class Line {
 public:
  // A stage's cost grows with its radix. Above this one, XLA's transform is as fast.
  static constexpr int kLargestRadix = 127;

  static bool takes(int length) {
    for (int radix = 2; radix <= kLargestRadix; ++radix)
      while (length > 0 && length % radix == 0) length /= radix;
    return length == 1;
  }

  explicit Line(int length) : length_(length), order_(vectors_for(length) * kLanes) {
    std::iota(order_.begin(), order_.end(), 0);
    std::fill_n(order_.begin(), length, 0);
    for (int span = length, radix; span > 1; span /= radix) {
      for (radix = 3; radix <= span && span % radix;) radix += 2;
      // Only the last stage, which has no twiddles, has registers enough for a radix of 8.
      if (radix > span) radix = span == 8 || span == 2 ? span : 4;
      radices_.push_back(radix);
      for (int k = 0; k < length; ++k) order_[k] += k / (length / span) % radix * (span / radix);
      for (int n = 0; n < span / radix; ++n)
        for (int k = 1; k < radix; ++k) twiddles_.emplace_back(std::polar(1.0, -2 * std::acos(-1.0) * n * k / span));
      for (int k = 0; k < radix; ++k) roots_.emplace_back(std::polar(1.0, 2 * std::acos(-1.0) * k / radix));
    }
  }

  const int* order() const { return order_.data(); }

  [[gnu::noinline]] void operator()(Complex* strip) const {
    const std::complex<float>*twiddles = twiddles_.data(), *roots = roots_.data();
    int span = length_;
    for (int radix : radices_) {
      if (radix > 5 && radix != 8)
        prime_stage(radix, roots, strip, strip + length_, span / radix, twiddles);
      else
        (radix == 4   ? stage<4>
         : radix == 8 ? stage<8>
         : radix == 2 ? stage<2>
         : radix == 3 ? stage<3>
                      : stage<5>)(strip, strip + length_, span / radix, twiddles);
      span /= radix, twiddles += span * (radix - 1), roots += radix;
    }
  }

 private:
  template <int Radix>
  [[gnu::flatten]] static void stage(Complex* at, const Complex* end, ptrdiff_t apart,
                                     const std::complex<float>* twiddles) {
    const auto butterfly = [](Complex* first, ptrdiff_t step, const std::complex<float>* factors, bool turns) {
      Complex v[Radix];
      for (int k = 0; k < Radix; ++k) v[k] = first[k * step];
      dft(v);
      for (int k = 0; k < Radix; ++k)
        first[k * step] = k && turns ? v[k] * Complex{all(factors[k - 1].real()), all(factors[k - 1].imag())} : v[k];
    };
    if (apart == 1)
      for (; at < end; at += Radix) butterfly(at, 1, twiddles, false);
    for (; at < end; at += Radix * apart) {
      butterfly(at, apart, twiddles, false);
      for (ptrdiff_t n = 1; n < apart; ++n) butterfly(at + n, apart, twiddles + n * (Radix - 1), true);
    }
  }

  // The plain sum, in which frequencies k and −k share their products.
  [[gnu::flatten]] static void prime_stage(int radix, const std::complex<float>* roots, Complex* at, const Complex* end,
                                           ptrdiff_t apart, const std::complex<float>* twiddles) {
    Complex sums[kLargestRadix / 2 + 1], differences[kLargestRadix / 2 + 1];
    for (; at < end; at += radix * apart) {
      for (ptrdiff_t n = 0; n < apart; ++n) {
        Complex *const v = at + n, first = *v;
        const auto write = [=, factors = twiddles + n * (radix - 1)](int k, Complex z) {
          v[k * apart] = z * Complex{all(factors[k - 1].real()), all(factors[k - 1].imag())};
        };
        for (int j = 1; 2 * j < radix; ++j) {
          const Complex a = v[j * apart], b = v[(radix - j) * apart];
          sums[j] = a + b, differences[j] = times_minus_i(a - b), *v = *v + sums[j];
        }
        for (int k = 1; 2 * k < radix; ++k) {
          Complex even = first, odd;
          for (int j = 1, turn = k; 2 * j < radix; ++j, turn += turn + k < radix ? k : k - radix)
            even = even + sums[j] * roots[turn].real(), odd = odd + differences[j] * roots[turn].imag();
          write(k, even + odd), write(radix - k, even - odd);
        }
      }
    }
  }

  int length_;
  std::vector<int> radices_, order_;
  std::vector<std::complex<float>> twiddles_, roots_;
};

// Both ways take `read(place)` for their input, and give their output to `write(place, value)`. All is read before
// anything is written. What these two do thus happens while a strip is in the first cache.
class Fourier {
 public:
  Fourier(int rows, int columns)
      : wave{rows, columns},
        spectrum{columns, rows},
        size(std::max(wave.count() * wave.stride(), spectrum.count() * spectrum.stride())),
        rows_(rows),
        columns_(columns),
        between_(size),
        strip_(std::max(wave.stride(), spectrum.stride())) {}

  template <class Read, class Write>
  void forward(Read read, Write write) {
    transform(wave, rows_, columns_, read, write);
  }

  // Exchanging the real and imaginary parts, before and after, turns a transform into its inverse.
  template <class Read, class Write>
  void inverse(Read read, Write write) {
    const auto exchanged = [](Complex z) { return Complex{z.im, z.re}; };
    transform(
        spectrum, columns_, rows_, [&](Point at) { return exchanged(read(at)); },
        [&](Point at, Complex z) { write(at, exchanged(z)); });
  }

  const Strips wave, spectrum;
  const int size;  // Vectors enough for either.

 private:
  template <class Read, class Write>
  [[gnu::flatten]] void transform(const Strips in, const Line& first, const Line& second, Read read, Write write) {
    const Strips out = in.transposed();
    Complex *const own = strip_.data(), *const between = between_.data();
    std::fill(own + in.length, own + out.count() * kLanes, Complex{});
    for (int strip = 0; strip < in.count(); ++strip) {
      for (int down = 0; down < in.length; ++down) own[down] = read(Point{strip, down, strip * in.stride() + down});
      first(own);
      for (int block = 0; block < out.count(); ++block)
        transpose_block(own, first.order() + block * kLanes, between + block * out.stride() + strip * kLanes);
    }
    const int* const order = second.order();
    for (int strip = 0; strip < out.count(); ++strip) {
      Complex* const done = between + strip * out.stride();
      second(done);
      for (int down = 0; down < out.length; ++down)
        write(Point{strip, down, strip * out.stride() + down}, done[order[down]]);
    }
  }

  static void transpose_block(const Complex* __restrict from, const int* order, Complex* __restrict to) {
    Lanes re[kLanes], im[kLanes];
    for (int n = 0; n < kLanes; ++n) re[n] = from[order[n]].re;
    transpose(re);
    for (int n = 0; n < kLanes; ++n) to[n].re = re[n], im[n] = from[order[n]].im;
    transpose(im);
    for (int n = 0; n < kLanes; ++n) to[n].im = im[n];
  }

  Line rows_, columns_;
  std::vector<Complex> between_, strip_;
};

}  // namespace ptyjax
