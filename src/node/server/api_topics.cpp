#include "node/server/api_topics.hpp"
#include "services/messaging/bundle.hpp"
#include "services/pubsub/topic_rights.hpp"

namespace chordd {
namespace {

constexpr std::size_t max_inboxes = 1024;

api::Response delivery_of(const Publication& publication) {
  api::Response response;
  api::Delivery& delivery = *response.mutable_delivery();
  delivery.set_from(std::string(publication.from));
  delivery.set_channel(std::string(publication.channel));
  delivery.set_scope(api::TOPIC);
  delivery.set_topic(std::string(publication.topic));
  if (!publication.reply_to.empty()) delivery.set_reply_to(std::string(publication.reply_to));
  if (!publication.headers.empty()) to_api(decode_headers(publication.headers), *delivery.mutable_headers());
  return response;
}

}  // namespace

ApiTopics::ApiTopics(Peer& peer, DeliveryGatherer::Program program)
    : peer_(peer),
      deliver_(program.write),
      gatherer_(peer.env.clock, std::move(program)),
      program_(peer.pubsub.subscriptions.new_program()) {}

void ApiTopics::listen(const chord::Source& source, Duration timeout, const Respond& respond) {
  const bool is_pattern = source.kind == chord::Source::Kind::Pattern;
  const auto listener = [this, source, is_pattern](const Publication& publication) {
    if (gathers_ && gatherer_.takes(publication))
      return gatherer_.add(publication, is_pattern ? source.name : std::string_view(), source.group);
    gatherer_.flush();
    api::Response response = delivery_of(publication);
    if (is_pattern) response.mutable_delivery()->set_pattern(source.name);
    response.mutable_delivery()->set_group(source.group);
    return deliver_(response, Payload::borrow(publication.bundle));
  };
  Subscriptions& subscriptions = peer_.pubsub.subscriptions;
  Subscriptions::Changes changes;
  if (const auto found = subscriptions_.find(source_key(source)); found != subscriptions_.end()) {
    changes.added.insert(found->second);
  } else {
    const auto id = subscriptions.add({source.channel, source.name, is_pattern, source.group}, program_,
                                      listener, changes);
    if (!id) return respond.with(id.error());
    subscriptions_[source_key(source)] = *id;
  }
  subscriptions.confirm(std::move(changes), timeout,
                        [respond](const Result<void>& result) { respond.with(result); });
}

void ApiTopics::unlisten(const chord::Source& source) {
  Subscriptions::Changes unconfirmed;
  if (const auto ended = subscriptions_.extract(source_key(source)))
    peer_.pubsub.subscriptions.remove(ended.mapped(), unconfirmed);
  resume_publishers();
}

Result<void> ApiTopics::send(const api::Send& request, const SendRequest& outgoing, std::string_view reply_to,
                             Outbox::Done done) {
  const auto headers = encode_headers(from_api(request.headers()));
  if (!headers) return headers.error();
  if (auto checked = reply_to.empty() ? Result<void>() : check_topic(reply_to, "topic to reply to"); !checked)
    return checked;
  Dispatcher& dispatcher = peer_.pubsub.dispatcher;
  dispatcher.publish(
      {outgoing.channel, outgoing.to.names.front(), outgoing.bundle.view(), *headers, reply_to},
      {program_, outgoing.timeout, outgoing.prompt}, std::move(done));
  // The library has bundled it already, and a message that the program sends next must not overtake it.
  dispatcher.flush();
  return {};
}

void ApiTopics::publish(const api::Send& request, const SendRequest& outgoing, const Respond& respond) {
  if (const auto sent = send(request, outgoing, request.reply_to(), responding_with_receipt(respond)); !sent)
    respond.with(sent);
}

void ApiTopics::publish_many(const api::Send& request, const Payload& pairs, Duration timeout,
                             const Respond& respond) {
  const std::string channel = request.channel().empty() ? chord::default_channel : request.channel();
  Result<void> checked = check_label("channel", channel);
  const bool paired =
      for_each_pair_in_bundle(pairs.view(), [&](std::string_view topic, std::string_view bundle) {
        if (checked) checked = check_topic(topic);
        if (checked) checked = check_bundle(bundle, peer_.env.settings.limits_message);
      });
  if (checked && (!paired || pairs.size() > 2 * limits::bundle))
    checked = invalid("the payload is not up to 60 KiB of topics and Bundles in turn");
  if (!checked) return respond.with(checked);
  peer_.pubsub.dispatcher.publish_many(channel, pairs.view(), {program_, timeout, !request.unhurried()},
                                       responding_with_receipt(respond));
  peer_.pubsub.dispatcher.flush();
}

Result<void> ApiTopics::open_inbox(const std::string& channel) {
  if (inbox_.empty()) inbox_ = fmt::format("{}{:016x}.", inbox_prefix, peer_.env.random.next());
  if (inboxes_.contains(channel)) return {};
  if (inboxes_.size() == max_inboxes)
    return make_error(ErrorCode::Overloaded, "a program asks topics on {} channels at most", max_inboxes);
  const auto on_reply = [this](const Publication& replies) {
    for_each_message(replies, [this](const Publication& reply) {
      const auto found = questions_->find(reply.topic);
      if (found != questions_->end())
        questions_->extract(found).mapped().respond(delivery_of(reply), reply.bundle);
    });
    return Acceptance::Taken;
  };
  Subscriptions::Changes unconfirmed;
  const auto id =
      peer_.pubsub.subscriptions.add({channel, inbox_ + '*', true}, program_, on_reply, unconfirmed);
  if (!id) return id.error();
  inboxes_[channel] = *id;
  return {};
}

void ApiTopics::ask(const api::Send& request, const SendRequest& outgoing, const Respond& respond) {
  if (!request.reply_to().empty())
    return respond.with(invalid("a request is given its topic to reply to by the peer"));
  const auto allowed = check_topic_right(peer_.overlay.roster, peer_.overlay.self.id(), Access::Write,
                                         outgoing.channel, outgoing.to.names.front());
  if (!allowed) return respond.with(allowed);
  if (const auto opened = open_inbox(outgoing.channel); !opened) return respond.with(opened);
  const std::string reply_to = inbox_ + std::to_string(++questions_made_);
  const auto fail = [questions = std::weak_ptr(questions_), reply_to](const Error& error) {
    const auto open = questions.lock();
    if (const auto question = open ? open->extract(reply_to) : Questions::node_type())
      question.mapped().respond.with(error);
  };
  const auto on_deadline = [fail] {
    fail({ErrorCode::TimedOut, "timed out waiting for a reply from the topic's subscribers"});
  };
  questions_->try_emplace(reply_to, respond, peer_.env.clock, on_deadline)
      .first->second.deadline.after(outgoing.timeout);
  const auto sent = send(request, outgoing, reply_to, [fail](const chord::Receipt& receipt) {
    if (!receipt && receipt.reached == 0) fail(receipt.failures.front().error);
  });
  if (!sent) fail(sent.error());
}

void ApiTopics::resume_publishers() {
  peer_.messaging.mailbox.resume(Subscriptions::strain_key(program_));
}

void ApiTopics::close() {
  gatherer_.flush();
  Subscriptions::Changes unconfirmed;
  for (auto* each : {&subscriptions_, &inboxes_}) {
    for (const auto& [key, id] : std::exchange(*each, {})) peer_.pubsub.subscriptions.remove(id, unconfirmed);
  }
  for (const auto& [topic, question] : std::exchange(*questions_, {})) question.respond({});
  resume_publishers();
}

}  // namespace chordd
