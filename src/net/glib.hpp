#pragma once

#include <glib-object.h>

#include <functional>
#include <memory>

namespace chordd {

struct UnrefObject {
  void operator()(void* object) const { g_object_unref(object); }
};

template <class T>
using Object = std::unique_ptr<T, UnrefObject>;

struct DestroySource {
  void operator()(GSource* source) const {
    g_source_destroy(source);
    g_source_unref(source);
  }
};

/// A timer or a watch in a GLib loop, for as long as it lives.
using Source = std::unique_ptr<GSource, DestroySource>;

/// Has the context's thread run the action once, after so many milliseconds.
inline GSource* run_later(GMainContext* context, unsigned delay_ms, std::function<void()> action) {
  using Action = std::function<void()>;
  GSource* source = g_timeout_source_new(delay_ms);
  g_source_set_callback(
      source,
      [](void* data) -> gboolean {
        (*static_cast<Action*>(data))();
        return G_SOURCE_REMOVE;
      },
      new Action(std::move(action)), [](void* data) { delete static_cast<Action*>(data); });
  g_source_attach(source, context);
  return source;
}

}  // namespace chordd
