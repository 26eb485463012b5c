// A batch of frames, shared out among threads.
//
// Sums are taken in an order that the batch alone sets, so the result does not depend on the number of threads.
#pragma once

#include <optional>

#include "frame.h"
#include "threads.h"

namespace ptyjax {

// Gradients in the patches wait in about so many bytes, and are then added to the object in bands of so many rows.
constexpr int64_t kWaitingBytes = 1 << 22, kBand = 16;
// Frames are shared out in groups, each of which has sums of its own.
constexpr int kFramesAGroup = 4, kFewestGroups = 2, kMostGroups = 32;

// What the counts are compared with. A frame whose row among them is negative is skipped.
struct Data {
  Detector detector;
  const float *counts, *haze;
  const int32_t *rows, *seeds;
};

// Pairs are a real and an imaginary part. All must hold zero, except the object's gradient, which is added to.
struct Results {
  float *sums, *object[2], *probe[2];
  Shot *shots, *between;
  float *taps, *background, *haze;
};

class Batch {
 public:
  Batch(xla::ffi::ThreadPool& pool, const Model& model, int count, const int32_t* corners, const Shot* shots)
      : pool_(pool), m_(model), count_(count), corners_(corners), shots_(shots), size_(own_frame().fourier.size) {
    m_.filters_probe |= std::any_of(shots, shots_of(count), [](const Shot& shot) {
      return shot.shift[0] != 0 || shot.shift[1] != 0 || shot.focus[0] != 0 || shot.focus[1] != 0;
    });
    while (m_.modes > 1 && is_dark(m_.modes - 1)) --m_.modes;
    thread_local std::vector<Complex> kept;
    kept.resize(m_.modes * size_);
    m_.beam = kept.data();
    in_parallel(pool_, m_.modes, [&, beam = kept.data()](int mode) { read_probe(mode, beam + mode * size_); });
  }

  void frames(float* images) const {
    in_parallel(pool_, count_, [&](int n) {
      own_frame().expose(m_, corners_of(n), shots_of(n));
      store_image(own_frame().image, images + n * pixels());
    });
  }

  void gradients(const Data& data, const Results& out) const {
    std::vector<int> live;
    for (int n = 0; n < count_; ++n)
      if (data.rows[n] >= 0) live.push_back(n);
    const int64_t total = live.size(), each = m_.shots * m_.slices * size_;
    const int64_t room = std::max<int64_t>(kWaitingBytes / (m_.slices * size_ * sizeof(Complex)), 2 * kFramesAGroup);
    const int64_t rounds = std::max<int64_t>(total / room, 1), most = (total + rounds - 1) / rounds;
    int count = kFewestGroups;
    while (count < kMostGroups && 2 * count * kFramesAGroup <= most) count *= 2;
    thread_local std::vector<Gradients> kept_groups(kMostGroups);
    thread_local std::vector<Complex> kept_patches;
    kept_patches.resize(std::max<size_t>(kept_patches.size(), most * each));
    Gradients* const groups = kept_groups.data();
    Complex* const patches = kept_patches.data();

    for (int64_t round = 0; round < rounds; ++round) {
      const int* const some = live.data() + round * total / rounds;
      const int64_t length = (round + 1) * total / rounds - round * total / rounds;
      in_parallel(pool_, count, [&](int group) {
        if (round == 0) groups[group].clear(m_.wants_beam * m_.modes * size_, own_frame().image.size());
        for (int64_t slot = group * length / count; slot < (group + 1) * length / count; ++slot)
          fit_frame(some[slot], data, out, patches + slot * each, groups[group]);
      });
      const int ends = round + 1 == rounds ? 1 + m_.wants_beam * m_.modes : 0, bands = (m_.height - 1) / kBand + 1;
      in_parallel(pool_, ends + bands, [&](int task) {
        if (task >= ends)
          for (int64_t slot = 0; slot < length; ++slot)
            add_patches(some[slot], patches + slot * each, task - ends, out);
        else if (task > 0)
          write_probe(task - 1, groups, count, out);
        else
          write_rest(groups, count, out);
      });
    }
  }

 private:
  int64_t pixels() const { return m_.rows * m_.columns; }
  const int32_t* corners_of(int frame) const { return corners_ + int64_t{frame} * m_.shots * 2; }
  const Shot* shots_of(int frame) const { return shots_ + int64_t{frame} * m_.shots; }

  Frame& own_frame() const {
    thread_local std::optional<Frame> frame;
    if (!frame || frame->fourier.wave.length != m_.rows || frame->fourier.wave.breadth != m_.columns)
      frame.emplace(m_.rows, m_.columns);
    return *frame;
  }

  // Such a mode has no gradient either, so a fit can keep room for modes at no cost.
  bool is_dark(int mode) const {
    int lit = 0;
    for (int64_t n = mode * pixels(); n < (mode + 1) * pixels(); ++n)
      lit |= (m_.probe[0][n] != 0) | (m_.probe[1][n] != 0);
    return !lit;
  }

  void read_probe(int mode, Complex* to) const {
    const Patch read = {m_.probe[0] + mode * pixels(), m_.probe[1] + mode * pixels(), m_.columns, m_.columns};
    const auto write = [=](Point at, Complex z) { to[at.index] = z; };
    if (m_.filters_probe)
      own_frame().fourier.forward(read, write);
    else
      own_frame().fourier.wave.for_each([&](Point at) { write(at, read(at)); });
  }

  void fit_frame(int n, const Data& data, const Results& out, Complex* patches, Gradients& gradients) const {
    Frame& frame = own_frame();
    frame.expose(m_, corners_of(n), shots_of(n));
    Detector detector = data.detector;
    detector.haze = data.haze[n];
    detect(detector, data.counts + data.rows[n] * pixels(), data.seeds[n], frame.image, gradients.background,
           gradients.taps, out.haze + n, out.sums + 3 * int64_t{n});
    frame.pull_back(m_, corners_of(n), shots_of(n), out.shots + int64_t{n} * m_.shots, patches, gradients);
  }

  // To the rows of the object that lie in one band.
  void add_patches(int n, const Complex* patch, int64_t band, const Results& out) const {
    const int stride = own_frame().fourier.wave.stride(), columns = m_.columns;
    for (int shot = 0; shot < m_.shots; ++shot) {
      const int64_t first = first_pixel(m_, corners_of(n) + 2 * shot), top = band * kBand - first / m_.width;
      const int64_t end = shots_of(n)[shot].weight == 0 ? 0 : std::min<int64_t>(top + kBand, m_.rows);
      for (int64_t slice = 0; slice < m_.slices; ++slice, patch += size_) {
        for (int64_t row = std::max<int64_t>(top, 0); row < end; ++row) {
          const int64_t at = first + (slice * m_.height + row) * m_.width;
          float *const re = out.object[0] + at, *const im = out.object[1] + at;
          for (int column = 0, index = row; column < columns; column += kLanes, index += stride) {
            store(re + column, load(re + column, columns - column) + patch[index].re, columns - column);
            store(im + column, load(im + column, columns - column) + patch[index].im, columns - column);
          }
        }
      }
    }
  }

  void write_probe(int mode, Gradients* groups, int count, const Results& out) const {
    Complex* const total = &groups[0].beam[mode * size_];
    for (int group = 1; group < count; ++group)
      std::transform(total, total + size_, &groups[group].beam[mode * size_], total, std::plus<>());
    const auto read = [=](Point at) { return total[at.index]; };
    const auto write = [re = out.probe[0] + mode * pixels(), im = out.probe[1] + mode * pixels(), columns = m_.columns](
                           Point at, Complex z) {
      const int first = at.down * columns + at.strip * kLanes, left = columns - at.strip * kLanes;
      store(re + first, z.re, left), store(im + first, z.im, left);
    };
    if (m_.filters_probe)
      own_frame().fourier.inverse(read, write);
    else
      own_frame().fourier.wave.for_each([&](Point at) { write(at, read(at)); });
  }

  void write_rest(Gradients* groups, int count, const Results& out) const {
    Image& total = groups[0].background;
    for (const Gradients* own = groups; own < groups + count; ++own) {
      if (own > groups)
        std::transform(total.begin(), total.end(), own->background.begin(), total.begin(), std::plus<>());
      for (int n = 0; n < 6; ++n) out.taps[n] += own->taps[n];
      for (int n : {0, 1})
        out.between->shift[n] += own->between.shift[n], out.between->focus[n] += own->between.focus[n];
    }
    store_image(total, out.background);
  }

  void store_image(const Image& image, float* to) const {
    for (int row = 0; row < m_.rows; ++row)
      std::memcpy(to + row * m_.columns, &image[row * vectors_for(m_.columns)], m_.columns * sizeof(float));
  }

  xla::ffi::ThreadPool& pool_;
  Model m_;
  int count_;
  const int32_t* corners_;
  const Shot* shots_;
  int64_t size_;  // Of a wave, in vectors.
};

}  // namespace ptyjax
