// The two calls that calls.py makes. Every shape and index is checked here, before any array is touched.
#include "batch.h"

namespace ptyjax {
namespace {

namespace ffi = xla::ffi;
using Floats = ffi::Buffer<ffi::F32>;
using Integers = ffi::Buffer<ffi::S32>;
using Out = ffi::ResultBuffer<ffi::F32>;

constexpr int64_t kShot = sizeof(Shot) / sizeof(float), kLongest = 1 << 30, kWidestFrame = 1 << 13;

// Or −1, which agrees with no shape.
int side(const Floats& array, size_t axis) {
  const auto shape = array.dimensions();
  return axis < shape.size() && shape[axis] < kLongest ? int(shape[axis]) : -1;
}

template <class... Arrays>
bool have_shape(std::initializer_list<int64_t> shape, const Arrays&... arrays) {
  return (std::equal(shape.begin(), shape.end(), arrays.dimensions().begin(), arrays.dimensions().end()) && ...);
}

template <class Body>
ffi::Error guarded(bool shapes_agree, Body body) {
  if (!shapes_agree) return ffi::Error::InvalidArgument("ptyjax's kernel was given arrays whose shapes do not agree");
  try {
    body();
  } catch (const std::exception&) {
    return ffi::Error(ffi::ErrorCode::kResourceExhausted, "ptyjax's kernel is out of memory");
  }
  return ffi::Error::Success();
}

// The arguments that both calls begin with.
struct Waves {
  bool near_field;
  Floats object_re, object_im, probe_re, probe_im;
  Integers corners;
  Floats shots, paths;
  int slices = side(object_re, 0), height = side(object_re, 1), width = side(object_re, 2);
  int modes = side(probe_re, 0), rows = side(probe_re, 1), columns = side(probe_re, 2);
  int count = side(shots, 0), each = side(shots, 1);

  bool agree() const {
    return Line::takes(rows) && Line::takes(columns) && std::max(rows, columns) <= kWidestFrame && height >= rows &&
           width >= columns && std::min({slices, modes, each}) > 0 &&
           have_shape({slices, height, width}, object_re, object_im) &&
           have_shape({modes, rows, columns}, probe_re, probe_im) && have_shape({count, each, kShot}, shots) &&
           have_shape({count, each, 2}, corners) && have_shape({2, kShot}, paths);
  }

  Batch batch(ffi::ThreadPool& pool, bool wants_probe, bool wants_shots) const {
    const Shot* path = reinterpret_cast<const Shot*>(paths.typed_data());
    const Model model = {slices,
                         height,
                         width,
                         modes,
                         rows,
                         columns,
                         each,
                         {object_re.typed_data(), object_im.typed_data()},
                         {probe_re.typed_data(), probe_im.typed_data()},
                         path,
                         path + 1,
                         near_field,
                         wants_shots,
                         wants_probe || wants_shots,
                         nullptr};
    return {pool, model, count, corners.typed_data(), reinterpret_cast<const Shot*>(shots.typed_data())};
  }
};

ffi::Error frames(ffi::ThreadPool pool, bool near_field, Floats object_re, Floats object_im, Floats probe_re,
                  Floats probe_im, Integers corners, Floats shots, Floats paths, Out images) {
  const Waves w = {near_field, object_re, object_im, probe_re, probe_im, corners, shots, paths};
  return guarded(w.agree() && have_shape({w.count, w.rows, w.columns}, *images),
                 [&] { w.batch(pool, false, false).frames(images->typed_data()); });
}

ffi::Error gradients(ffi::ThreadPool pool, bool near_field, Floats object_re, Floats object_im, Floats probe_re,
                     Floats probe_im, Integers corners, Floats shots, Floats paths, Floats taps, Floats background,
                     Floats haze, Floats counts, Integers rows, Integers seeds, Floats levels, Integers switches,
                     Floats earlier_re, Floats earlier_im, Out sums, Out in_object_re, Out in_object_im,
                     Out in_probe_re, Out in_probe_im, Out in_shots, Out in_paths, Out in_taps, Out in_background,
                     Out in_haze) {
  const Waves w = {near_field, object_re, object_im, probe_re, probe_im, corners, shots, paths};
  const int32_t *row = rows.typed_data(), *flags = switches.typed_data(), stored = side(counts, 0);
  const bool agree = w.agree() && have_shape({stored, w.rows, w.columns}, counts) &&
                     have_shape({w.slices, w.height, w.width}, earlier_re, earlier_im, *in_object_re, *in_object_im) &&
                     have_shape({w.modes, w.rows, w.columns}, *in_probe_re, *in_probe_im) &&
                     have_shape({w.rows, w.columns}, background, *in_background) &&
                     have_shape({w.count, w.each, kShot}, *in_shots) && have_shape({2, kShot}, *in_paths) &&
                     have_shape({2, 3}, taps, *in_taps) && have_shape({w.count, 3}, *sums) &&
                     have_shape({w.count}, rows, seeds, haze, *in_haze) && have_shape({2}, levels) &&
                     have_shape({3}, switches) && flags[0] >= 0 && flags[0] <= kGivenGradient &&
                     std::all_of(row, row + w.count, [=](int32_t n) { return n < stored; });
  return guarded(agree, [&] {
    for (Out out : {sums, in_probe_re, in_probe_im, in_shots, in_paths, in_taps, in_background, in_haze})
      std::fill_n(out->typed_data(), out->element_count(), 0.f);
    for (auto [from, to] : {std::pair{earlier_re, in_object_re}, {earlier_im, in_object_im}})
      if (from.typed_data() != to->typed_data()) std::copy_n(from.typed_data(), from.element_count(), to->typed_data());
    const Detector detector = {w.rows,
                               w.columns,
                               taps.typed_data(),
                               background.typed_data(),
                               Comparison(flags[0]),
                               levels.typed_data()[0],
                               levels.typed_data()[1]};
    const Results results = {sums->typed_data(),
                             {in_object_re->typed_data(), in_object_im->typed_data()},
                             {in_probe_re->typed_data(), in_probe_im->typed_data()},
                             reinterpret_cast<Shot*>(in_shots->typed_data()),
                             reinterpret_cast<Shot*>(in_paths->typed_data()),
                             in_taps->typed_data(),
                             in_background->typed_data(),
                             in_haze->typed_data()};
    w.batch(pool, flags[1], flags[2])
        .gradients({detector, counts.typed_data(), haze.typed_data(), row, seeds.typed_data()}, results);
  });
}

// clang-format off
auto takes_waves() {
  return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Attr<bool>("near_field")
      .Arg<Floats>().Arg<Floats>().Arg<Floats>().Arg<Floats>().Arg<Integers>().Arg<Floats>().Arg<Floats>();
}

auto takes_waves_and_data() {
  return takes_waves().Arg<Floats>().Arg<Floats>().Arg<Floats>().Arg<Floats>().Arg<Integers>().Arg<Integers>()
      .Arg<Floats>().Arg<Integers>().Arg<Floats>().Arg<Floats>()
      .Ret<Floats>().Ret<Floats>().Ret<Floats>().Ret<Floats>().Ret<Floats>().Ret<Floats>().Ret<Floats>().Ret<Floats>()
      .Ret<Floats>().Ret<Floats>();
}
// clang-format on

}  // namespace
}  // namespace ptyjax

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(ptyjax_frames, ptyjax::frames, ptyjax::takes_waves().Ret<ptyjax::Floats>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(ptyjax_gradients, ptyjax::gradients, ptyjax::takes_waves_and_data());

// The floats in this CPU's widest vector. The baseline library answers that before another is loaded.
extern "C" int ptyjax_cpu_lanes() {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")) return 16;
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 8;
#endif
  return 4;
}

#pragma GCC visibility pop
