#include "sim/channel_judge.hpp"

#include <algorithm>

#include "core/text.hpp"
#include "peer/peer.hpp"
#include "services/messaging/bundle.hpp"

namespace chordd::sim {
namespace {

using Outcome = Trial::Outcome;

constexpr const char* reliable_channel = "reliable";
constexpr int posts_at_once = 3;
constexpr std::size_t max_stream = 300'000;
/// Longer than any freeze and any timeout of a channel together.
constexpr Duration ends_within = 10min;

Payload bundle_of(std::size_t serial) {
  std::string bundle;
  append_to_bundle(bundle, std::to_string(serial));
  return Payload(std::move(bundle));
}

char byte_of(std::size_t serial, std::size_t offset) {
  return static_cast<char>(serial + offset + offset / 251);
}

}  // namespace

ChannelJudge::ChannelJudge(World& world, Judge& judge, std::uint64_t seed)
    : world_(world), judge_(judge), random_(seed) {
  judge.on_delivery = [this](Machine& machine, const Delivery& delivery) { on_delivery(machine, delivery); };
  world.stopping.connect([this](Machine& machine) {
    ends_.erase(&machine);
    for (std::size_t i = 0; i < posts_.size(); ++i) {
      if (posts_[i].from.machine == &machine) judge_.close(reliable[i], Outcome::Void, {});
    }
    for (std::size_t i = 0; i < transfers_.size(); ++i) {
      if (transfers_[i].from.machine == &machine) judge_.close(streams[i], Outcome::Void, {});
    }
  });
}

bool ChannelJudge::idle() const {
  return std::ranges::all_of(ends_, [](const auto& entry) { return entry.second.empty(); });
}

void ChannelJudge::on_delivery(Machine& machine, const Delivery& delivery) {
  // A stream's channel is its serial.
  if (delivery.scope == chord::Scope::Stream) {
    return world_.scheduler.after({}, [this, party = Party(machine), token = delivery.token,
                                       serial = parse_unsigned(delivery.channel).value()] {
      if (!party.gone()) accept(*party.machine, serial, token);
    });
  }
  for_each_in_bundle(delivery.bundle.view(),
                     [&](std::string_view payload) { on_post(machine, parse_unsigned(payload).value()); });
}

void ChannelJudge::send_reliably(Machine& from, Machine& to) {
  for (int i = 0; i < posts_at_once; ++i) {
    const std::size_t serial = judge_.open(reliable);
    posts_.push_back({Party(from), Party(to)});
    from.peer().channels.outbox.send(
        {to.name(), reliable_channel, bundle_of(serial), judge_.deadline()},
        [this, serial](const chord::Receipt& receipt) {
          const Post& post = posts_[serial];
          if (receipt && !post.arrived)
            judge_.violate(fmt::format("reliable: number {} has a receipt but never arrived", serial));
          if (receipt) return judge_.close(reliable[serial], Outcome::Succeeded, {});
          judge_.close(
              reliable[serial], post.from.gone() || post.to.gone() ? Outcome::Void : Outcome::Failed,
              fmt::format("reliable: number {} failed: {}", serial, receipt.failures[0].error.message));
        });
    world_.scheduler.after(ends_within, [this, serial] {
      if (reliable[serial].outcome == Outcome::Open)
        judge_.violate(fmt::format("reliable: number {} has neither a receipt nor a failure", serial));
      judge_.close(reliable[serial], Outcome::Void, {});
    });
  }
}

void ChannelJudge::on_post(Machine& machine, std::size_t serial) {
  Post& post = posts_.at(serial);
  if (&machine != post.to.machine)
    return judge_.violate(
        fmt::format("reliable: {} got number {}, which was not for it", machine.name(), serial));
  if (post.arrived)
    return judge_.violate(fmt::format("reliable: {} got number {} twice", machine.name(), serial));
  post.arrived = true;
  const std::size_t previous =
      std::exchange(last_post_[{post.from.machine, post.from.life, &machine}], serial);
  if (previous > serial)
    judge_.violate(fmt::format("reliable: {} got number {} out of order", machine.name(), serial));
}

std::shared_ptr<StreamEnd>& ChannelJudge::keep(Machine& machine, std::size_t serial) {
  return ends_[&machine][serial];
}

void ChannelJudge::release(Machine& machine, std::size_t serial) {
  world_.scheduler.after({}, [this, &machine, serial] { ends_[&machine].erase(serial); });
}

void ChannelJudge::stream(Machine& from, const std::vector<Machine*>& to) {
  const std::size_t serial = judge_.open(streams);
  Transfer& transfer = transfers_.emplace_back(Transfer{Party(from), {}, 1 + random_.below(max_stream)});
  std::vector<std::string> names;
  for (Machine* each : to) {
    transfer.to.emplace_back(*each);
    names.push_back(each->name());
  }
  const chord::Destination destination =
      to.size() == 1 ? chord::Destination(names[0]) : chord::Destination::multicast(names);
  StreamEnd& end = *(keep(from, serial) =
                         from.peer().streams.open(destination, std::to_string(serial), judge_.deadline()));
  const auto on_opened = [this, serial, &end](const chord::Receipt& receipt) {
    if (receipt.reached == 0) return on_settled(serial, receipt);
    std::string bytes(transfers_[serial].size, '\0');
    for (std::size_t i = 0; i < bytes.size(); ++i) bytes[i] = byte_of(serial, i);
    end.write(bytes);
    end.finish();
  };
  end.reader = {on_opened, [](const Payload&) { return true; }, [](const auto&) {}, [] {},
                [this, serial](const chord::Receipt& receipt) { on_settled(serial, receipt); }};
  world_.scheduler.after(ends_within, [this, serial] {
    for (auto& [machine, ends] : ends_) {
      if (ends.erase(serial) > 0)
        judge_.violate(fmt::format("stream: number {} has neither ended nor failed", serial));
    }
    judge_.close(streams[serial], Outcome::Void, {});
  });
}

void ChannelJudge::on_settled(std::size_t serial, const chord::Receipt& receipt) {
  const Transfer& transfer = transfers_[serial];
  release(*transfer.from.machine, serial);
  if (receipt.reached > transfer.complete || receipt.reached + receipt.failures.size() != transfer.to.size())
    judge_.violate(fmt::format("stream: the receipt of number {} is false", serial));
  if (receipt) return judge_.close(streams[serial], Outcome::Succeeded, {});
  const bool gone = transfer.from.gone() || std::ranges::any_of(transfer.to, &Party::gone);
  judge_.close(streams[serial], gone ? Outcome::Void : Outcome::Failed,
               fmt::format("stream: number {} failed: {}", serial, receipt.failures[0].error.message));
}

void ChannelJudge::accept(Machine& machine, std::size_t serial, std::uint64_t token) {
  const auto accepted = machine.peer().streams.accept(token);
  if (!accepted) return;
  StreamEnd& end = *(keep(machine, serial) = *accepted);
  const auto offset = std::make_shared<std::size_t>();
  const auto on_bytes = [this, serial, offset](const Payload& bytes) {
    if (!std::ranges::all_of(bytes.view(), [&](char each) { return each == byte_of(serial, (*offset)++); }))
      judge_.violate(fmt::format("stream: number {} brought wrong bytes", serial));
    return true;
  };
  const auto on_ended = [this, serial, offset, &machine, &end](const Result<void>& result) {
    release(machine, serial);
    if (!result) return;
    if (*offset != transfers_[serial].size)
      judge_.violate(fmt::format("stream: number {} ended early", serial));
    ++transfers_[serial].complete;
    end.confirm();
    end.finish();
  };
  end.reader = {nullptr, on_bytes, on_ended, [] {}, [](const auto&) {}};
}

}  // namespace chordd::sim
