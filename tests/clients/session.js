// Uses a NATS server through nats.js, and prints what happens. Usage: node session.js PART URL URL
/* eslint-env node */
const { connect, headers } = require("nats");

const [part, ...urls] = process.argv.slice(2);

function collect(connection, subject, options = {}) {
  const got = [];
  const callback = (error, message) => got.push(error ? error.code : `${message.subject}=${message.string()}`);
  return { got, subscription: connection.subscribe(subject, { ...options, callback }) };
}

async function features(here, there) {
  const settle = async () => {
    for (const each of [there, here, there]) await each.flush();
  };
  const patterns = ["a.b", "a.*", "a.>", "*.b", ">", "a*"].map((each) => [each, collect(there, each)]);
  const limited = collect(there, "a.>", { max: 2 });
  await settle();
  for (const subject of ["a", "a.b", "a.c.d", "a*", "x@y,z.b", "l".repeat(200)]) here.publish(subject, "x");
  await settle();
  for (const [pattern, { got, subscription }] of patterns) {
    console.log(pattern, got.join(" "));
    subscription.unsubscribe();
  }
  console.log("limited", limited.got.join(" "), limited.subscription.isClosed());

  const members = [here, there, there].map((each) => collect(each, "work", { queue: "q" }));
  const total = () => new Set(members.flatMap((each) => each.got)).size;
  await settle();
  for (let i = 0; i < 600; ++i) here.publish("work", `${i}`);
  await settle();
  console.log("group", total(), members.reduce((sum, each) => sum + each.got.length, 0), members.every((each) => each.got.length > 100));
  for (let i = 600; i < 1200; ++i) here.publish("work", `${i}`);
  await Promise.all([members[1].subscription.drain(), members[2].subscription.drain()]);
  for (let i = 0; i < 1000 && total() < 1200; ++i) await new Promise((resolve) => setTimeout(resolve, 10));
  console.log("drained", total());

  there.subscribe("echo", { callback: (error, message) => message.respond(message.data, { headers: message.headers }) });
  await settle();
  const sent = headers();
  sent.append("Colour", "red");
  sent.append("Colour", "green");
  const reply = await here.request("echo", "hello", { headers: sent, timeout: 20000 });
  console.log("reply", reply.string(), reply.headers.values("Colour").join());
  console.log("own inbox", (await here.request("echo", "again", { noMux: true, timeout: 20000 })).string());
  console.log("nobody", await here.request("nobody", "", { timeout: 60000 }).catch((error) => error.code));
  console.log("jetstream", await here.jetstreamManager({ timeout: 60000 }).catch((error) => error.code));
}

// Answers, and for each line of input asks until it has a reply.
async function persist(here, there) {
  there.subscribe("echo", { queue: "q", callback: (error, message) => message.respond(message.data) });
  for await (const line of require("readline").createInterface({ input: process.stdin })) {
    let reply = null;
    for (let i = 0; i < 300 && !reply; ++i)
      reply = await here.request("echo", line, { timeout: 500 }).catch(() => new Promise((resolve) => setTimeout(resolve, 100)));
    console.log(reply.string());
  }
}

(async () => {
  const connections = await Promise.all(urls.map((servers) => connect({ servers, reconnectTimeWait: 100, maxReconnectAttempts: 600 })));
  await { features, persist }[part](...connections);
  for (const each of connections) await each.drain();
})();
