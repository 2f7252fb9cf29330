#include "nats/session.hpp"

#include "services/messaging/bundle.hpp"
#include "services/pubsub/topic_rights.hpp"

namespace chordd::nats {
namespace {

using Verb = Command::Verb;

constexpr Duration time_to_authenticate = 5s;
/// As at a NATS server.
constexpr Duration ping_period = 2min;
constexpr int max_unanswered_pings = 2;
constexpr std::size_t max_published_by_all = 256 * limits::mib;
constexpr std::string_view jetstream_prefix = "$JS.API.";

/// A request tells its recipient of the inbox that it names for the reply.
bool is_told_by(const Command& request, std::string_view inbox) {
  return !inbox.empty() && (inbox == request.reply_to || inbox == siblings_of(request.reply_to));
}

}  // namespace

Session::Session(Server& server, Descriptor socket, std::string_view info_line)
    : server_(server),
      peer_(server.peer_),
      program_(peer_.pubsub.subscriptions.new_program()),
      state_(server.access_.token.empty() ? State::Open : State::Stranger),
      parser_(admitted() ? peer_.env.settings.limits_message : 0),
      resume_timer_(server.loop_, [this] { run(); }),
      ping_timer_(server.loop_, [this] { keep_alive(); }) {
  Handler& handler = *this;
  connection_.emplace(server.loop_, std::move(socket), nullptr, Connection::unframed, handler);
  say(info_line);
  if (server.access_.tls) connection_->start_tls(std::make_unique<TlsSession>(*server.access_.tls, false));
  ping_timer_.after(admitted() ? ping_period : time_to_authenticate);
}

void Session::keep_alive() {
  if (!admitted()) return close("Authentication Timeout");
  if (unanswered_pings_++ == max_unanswered_pings) return close("Stale Connection");
  say("PING\r\n");
  ping_timer_.after(ping_period);
}

void Session::on_bytes(std::string_view bytes) {
  unanswered_pings_ = 0;
  parser_.feed(bytes);
  run();
}

void Session::on_closed(const std::optional<Error>& /*error*/) {
  if (!admitted()) return abort();
  state_ = State::Finishing;
  disconnect();
  run();
}

void Session::run() {
  held_up_ = false;
  while (!closed() && !held_up_) {
    const auto command = parser_.peek();
    if (!command || !*command) {
      flush_burst();
      if (!command) close(admitted() ? command.error().message : "Authorization Violation");
      if (state_ == State::Finishing) close({});
      break;
    }
    held_up_ = !perform(**command);
    if (!held_up_) parser_.consume();
  }
  peer_.pubsub.dispatcher.flush();
  if (connection_) connection_->pause_reading(held_up_);
}

bool Session::perform(const Command& command) {
  if (!admitted() && command.verb != Verb::Connect) {
    close("Authorization Violation");
    return true;
  }
  if (command.verb != Verb::Publish) flush_burst();
  // A subscription must get what was published after it, and nothing that was published before.
  const bool publications_wait = peer_.pubsub.dispatcher.has_waiting(program_);
  switch (command.verb) {
    case Verb::Connect:
      connect(command);
      break;
    case Verb::Publish:
      if (under_way_ > (server_.under_way_ > max_published_by_all ? 0 : limits::send_window)) return false;
      // Whoever gets this may answer at once, on a subject that the client has just subscribed to.
      if (is_told_by(command, fresh_inbox_)) fresh_inbox_.clear();
      if ((subscribed_lately_ || !fresh_inbox_.empty() || confirming_) && !await_confirmation()) return false;
      publish(command);
      break;
    case Verb::Subscribe:
      if (publications_wait) return false;
      subscribe(command);
      break;
    case Verb::Unsubscribe:
      if (publications_wait) return false;
      unsubscribe(command);
      break;
    case Verb::Ping:
      if (!await_confirmation() || !await_receipts()) return false;
      say("PONG\r\n");
      break;
    case Verb::Pong:
    case Verb::Ignored:
      break;
  }
  return true;
}

/// True if the network knows of all its subscriptions, or has had its time.
bool Session::await_confirmation() {
  if (confirming_) return false;
  subscribed_lately_ = false;
  fresh_inbox_.clear();
  if (unconfirmed_.empty()) return true;
  confirming_ = true;
  peer_.pubsub.subscriptions.confirm(std::exchange(unconfirmed_, {}), server_.patience(),
                                     [weak = weak_from_this()](const Result<void>& /*result*/) {
                                       const auto self = weak.lock();
                                       if (!self) return;
                                       self->confirming_ = false;
                                       self->resume_soon();
                                     });
  return false;
}

/// True if all its publications have their receipts.
bool Session::await_receipts() {
  if (std::exchange(receipts_linger_, false) && under_way_ > 0) {
    peer_.pubsub.dispatcher.flush();
    peer_.messaging.outbox.ask_for_receipts();
  }
  return under_way_ == 0;
}

void Session::connect(const Command& command) {
  const Result<ClientOptions> options = parse_connect(command.payload, options_);
  if (!admitted() && (!options || !server_.access_.admits(options->token))) {
    ++peer_.env.counters.links_refused;
    return close("Authorization Violation");
  }
  if (!options) return close(options.error().message);
  if (!admitted()) {
    state_ = State::Open;
    parser_.set_largest_payload(peer_.env.settings.limits_message);
    ping_timer_.after(ping_period);
  }
  options_ = *options;
  acknowledge();
}

void Session::subscribe(const Command& command) {
  if (state_ != State::Open) return;
  if (subscriptions_.contains(command.sid)) return acknowledge();
  if (!check_pattern(command.subject) || command.sid.size() > limits::topic ||
      (!command.group.empty() && !check_topic(command.group)))
    return complain("Invalid Subject");
  if (subscriptions_.size() == limits::sources) return complain("maximum subscriptions exceeded");
  const std::string sid(command.sid);
  const auto id = peer_.pubsub.subscriptions.add(
      {chord::default_channel, std::string(command.subject), true, std::string(command.group)}, program_,
      [this, sid](const Publication& publication) { return deliver(sid, publication); }, unconfirmed_);
  if (!id && id.error().code == ErrorCode::Refused)
    return complain(fmt::format("Permissions Violation for Subscription to \"{}\"", command.subject));
  if (!id) return complain("maximum subscriptions exceeded");
  subscriptions_[sid] = {*id};
  if (is_inbox(command.subject) && command.group.empty() && fresh_inbox_.empty()) {
    fresh_inbox_ = command.subject;
  } else {
    subscribed_lately_ = true;
  }
  acknowledge();
}

void Session::unsubscribe(const Command& command) {
  if (const auto found = subscriptions_.find(command.sid); found != subscriptions_.end()) {
    found->second.limit = command.after;
    if (found->second.delivered >= command.after) end_subscription(found->first);
  }
  acknowledge();
}

void Session::end_subscription(const std::string& sid) {
  const auto ended = subscriptions_.extract(sid);
  peer_.pubsub.subscriptions.remove(ended.mapped().id, unconfirmed_);
}

void Session::publish(const Command& command) {
  const bool plain =
      command.reply_to.empty() && !command.has_headers && !options_.verbose && !options_.pedantic;
  if (!plain || command.subject != burst_subject_ || burst_.size() + command.payload.size() > limits::bundle)
    flush_burst();
  if (!burst_.empty()) return append_to_bundle(burst_, command.payload);
  if (command.has_headers && !options_.headers) return close("Unknown Protocol Operation");
  if (!check_topic(command.subject) || (!command.reply_to.empty() && !check_topic(command.reply_to)))
    return complain("Invalid Publish Subject");
  if (!check_topic_right(peer_.overlay.roster, peer_.overlay.self.id(), chordd::Access::Write,
                         chord::default_channel, command.subject))
    return complain(fmt::format("Permissions Violation for Publish to \"{}\"", command.subject));
  if (options_.pedantic && (has_wildcard(command.subject) || has_empty_token(command.subject)))
    complain("Invalid Publish Subject");
  acknowledge();
  if (!command.reply_to.empty() && command.subject.starts_with(jetstream_prefix))
    return answer_for_nobody(command.reply_to, true);
  append_to_bundle(burst_, command.payload);
  if (plain) {
    burst_subject_ = command.subject;
  } else {
    dispatch({chord::default_channel, command.subject, std::exchange(burst_, {}), command.headers,
              command.reply_to});
  }
}

void Session::flush_burst() {
  if (burst_.empty()) return;
  dispatch({chord::default_channel, burst_subject_, burst_});
  burst_.clear();
  if (burst_.capacity() > 2 * limits::bundle) burst_.shrink_to_fit();
}

void Session::dispatch(const Publication& publication) {
  if (server_.loop_.short_of_memory) {
    ++peer_.env.counters.bundles_dropped;
    return;
  }
  const std::size_t weight = publication.bundle.size() + publication.headers.size() + limits::bundle_overhead;
  under_way_ += weight;
  server_.under_way_ += weight;
  const std::string reply_to(options_.no_responders ? publication.reply_to : "");
  const auto done = [weak = weak_from_this(), &server = server_, weight,
                     reply_to](const chord::Receipt& receipt) {
    server.under_way_ -= weight;
    const auto self = weak.lock();
    if (!self) return;
    self->under_way_ -= weight;
    if (!reply_to.empty() && !receipt && receipt.reached == 0) self->answer_for_nobody(reply_to, false);
    if (self->held_up_) self->resume_soon();
  };
  // Hardly anybody flushes after a request or a reply, and prompt receipts would double their frames.
  const bool prompt = publication.reply_to.empty() && !is_inbox(publication.topic);
  receipts_linger_ = receipts_linger_ || !prompt;
  Dispatcher::Options options{program_, server_.patience(), prompt, options_.echo};
  if (!reply_to.empty()) {
    options.unheard = [weak = weak_from_this(), reply_to] {
      if (const auto self = weak.lock()) self->answer_for_nobody(reply_to, false);
    };
  }
  peer_.pubsub.dispatcher.publish(publication, options, done);
}

}  // namespace chordd::nats
