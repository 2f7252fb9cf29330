// Uses a NATS server through its client for C, and prints what happens. Usage: nats-session PART URL URL

#include <nats/nats.h>

#include <array>
#include <iostream>
#include <set>
#include <stdexcept>
#include <string>
#include <vector>

namespace {

constexpr int patience_ms = 20'000;

void check(natsStatus status) {
  if (status != NATS_OK) throw std::runtime_error(natsStatus_GetText(status));
}

std::string text_of(natsMsg* message) {
  return {natsMsg_GetData(message), static_cast<std::size_t>(natsMsg_GetDataLength(message))};
}

natsConnection* connect_to(const char* url, bool inbox_for_each_request) {
  natsOptions* options = nullptr;
  natsConnection* connection = nullptr;
  check(natsOptions_Create(&options));
  check(natsOptions_SetURL(options, url));
  check(natsOptions_SetReconnectWait(options, 100));
  check(natsOptions_SetMaxReconnect(options, 600));
  check(natsOptions_UseOldRequestStyle(options, inbox_for_each_request));
  check(natsConnection_Connect(&connection, options));
  natsOptions_Destroy(options);
  return connection;
}

natsSubscription* subscribe(natsConnection* connection, const char* subject, const char* group = nullptr) {
  natsSubscription* subscription = nullptr;
  check(group == nullptr ? natsConnection_SubscribeSync(&subscription, connection, subject)
                         : natsConnection_QueueSubscribeSync(&subscription, connection, subject, group));
  return subscription;
}

/// All that has come so far.
std::vector<std::string> take(natsSubscription* subscription) {
  std::vector<std::string> got;
  for (natsMsg* message = nullptr; natsSubscription_NextMsg(&message, subscription, 0) == NATS_OK;
       natsMsg_Destroy(message))
    got.push_back(natsMsg_GetSubject(message) + ("=" + text_of(message)));
  return got;
}

void print(const std::string& label, const std::vector<std::string>& words) {
  std::cout << label;
  for (const std::string& word : words) std::cout << ' ' << word;
  std::cout << '\n';
}

void echo(natsConnection* connection, natsSubscription* /*subscription*/, natsMsg* request,
          void* /*closure*/) {
  const char* colour = "";
  natsMsgHeader_Get(request, "Colour", &colour);
  const std::string answer = text_of(request) + (colour != nullptr ? colour : "");
  natsConnection_PublishString(connection, natsMsg_GetReply(request), answer.c_str());
  natsMsg_Destroy(request);
}

std::string ask(natsConnection* connection, const char* subject, const std::string& text, int timeout_ms,
                const char* colour = nullptr) {
  natsMsg* request = nullptr;
  natsMsg* reply = nullptr;
  check(natsMsg_Create(&request, subject, nullptr, text.data(), static_cast<int>(text.size())));
  if (colour != nullptr) check(natsMsgHeader_Set(request, "Colour", colour));
  const natsStatus status = natsConnection_RequestMsg(&reply, connection, request, timeout_ms);
  std::string answer = status == NATS_OK ? text_of(reply) : natsStatus_GetText(status);
  natsMsg_Destroy(request);
  natsMsg_Destroy(reply);
  return answer;
}

void settle(natsConnection* here, natsConnection* there) {
  for (natsConnection* each : {there, here, there}) check(natsConnection_FlushTimeout(each, patience_ms));
}

void use_patterns(natsConnection* here, natsConnection* there) {
  std::vector<std::pair<std::string, natsSubscription*>> subscriptions;
  for (const char* pattern : {"a.b", "a.*", "a.>", "*.b", "a*"})
    subscriptions.emplace_back(pattern, subscribe(there, pattern));
  check(natsSubscription_AutoUnsubscribe(
      subscriptions.emplace_back("limited", subscribe(there, "a.>")).second, 2));
  settle(here, there);
  for (const char* subject : {"a", "a.b", "a.c.d", "a.*", "a*", "x@y,z.b"})
    check(natsConnection_PublishString(here, subject, "x"));
  settle(here, there);
  for (const auto& [pattern, subscription] : subscriptions) {
    print(pattern, take(subscription));
    natsSubscription_Destroy(subscription);
  }
}

void use_group(natsConnection* here, natsConnection* there) {
  const std::array members{subscribe(here, "work", "q"), subscribe(there, "work", "q")};
  settle(here, there);
  std::multiset<std::string> got;
  for (int i = 0; i < 600; ++i) check(natsConnection_PublishString(here, "work", std::to_string(i).c_str()));
  settle(here, there);
  for (natsSubscription* member : members) {
    const std::vector<std::string> share = take(member);
    got.insert(share.begin(), share.end());
    std::cout << "a fair share " << (share.size() > 200) << '\n';
  }
  std::cout << "group " << got.size() << ' ' << std::set(got.begin(), got.end()).size() << '\n';
  check(natsSubscription_Drain(members[1]));
  check(natsSubscription_WaitForDrainCompletion(members[1], patience_ms));
  for (int i = 0; i < 50; ++i) check(natsConnection_PublishString(here, "work", "late"));
  settle(here, there);
  std::cout << "after the drain " << take(members[0]).size() << '\n';
  for (natsSubscription* member : members) natsSubscription_Destroy(member);
}

void use(const std::string& part, const char* first_url, const char* second_url) {
  natsConnection* here = connect_to(first_url, false);
  natsConnection* there = connect_to(second_url, false);
  natsSubscription* service = nullptr;
  check(natsConnection_QueueSubscribe(&service, there, "echo", "q", echo, nullptr));
  if (part == "features") {
    use_patterns(here, there);
    use_group(here, there);
    natsConnection* old_style = connect_to(first_url, true);
    for (natsConnection* each : {here, old_style})
      print("replies", {ask(each, "echo", "in ", patience_ms, "red"), ask(each, "nobody", "", patience_ms)});
    natsConnection_Destroy(old_style);
  }
  // For each line of input, it asks until it has a reply.
  for (std::string line; std::getline(std::cin, line);) {
    std::string answer;
    for (int i = 0; i < 300 && answer != line; ++i, nats_Sleep(100)) answer = ask(here, "echo", line, 500);
    std::cout << answer << '\n' << std::flush;
  }
  natsSubscription_Destroy(service);
  for (natsConnection* each : {here, there}) natsConnection_Destroy(each);
}

}  // namespace

int main(int argc, char** argv) {
  if (argc != 4) return 2;
  try {
    use(argv[1], argv[2], argv[3]);
  } catch (const std::runtime_error& error) {
    std::cerr << error.what() << '\n';
    return 1;
  }
  return nats_CloseAndWait(patience_ms) == NATS_OK ? 0 : 1;
}
