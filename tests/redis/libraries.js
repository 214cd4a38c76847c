// One real job on ioredis and one on connect-redis, unchanged. Takes the ports of two nodes.

const assert = require("node:assert/strict");
const { once } = require("node:events");
const { RedisStore } = require("connect-redis");
const Redis = require("ioredis");
const { createClient } = require("redis");

const ports = process.argv.slice(2).map(Number);

async function aLeaderboardIsAnnounced() {
  const [here, there] = ports.map((port) => new Redis(port, "127.0.0.1"));
  here.defineCommand("score", {
    numberOfKeys: 1,
    lua: `redis.call('zincrby', KEYS[1], ARGV[2], ARGV[1])
          return redis.call('publish', 'leader', redis.call('zrevrange', KEYS[1], 0, 0)[1])`,
  });
  await here.multi().zadd("board", 3, "ana", 2, "bob").hset("player:bob", { name: "Bob" }).exec();
  await there.subscribe("leader");
  const announced = once(there, "message");
  assert.equal(await here.score("board", "bob", 2), 1);
  assert.deepEqual(await announced, ["leader", "bob"]);
  assert.deepEqual(await here.hgetall("player:bob"), { name: "Bob" });
  await Promise.all([here.quit(), there.quit()]);
}

async function aSessionIsShared() {
  const clients = await Promise.all(ports.map((port) => createClient({ url: `redis://127.0.0.1:${port}` }).connect()));
  const [here, there] = clients.map((client) => new RedisStore({ client }));
  const session = { cookie: { expires: new Date(Date.now() + 600_000).toISOString() }, user: "ana" };
  await here.set("one", session);
  await there.touch("one", session);
  assert.deepEqual(await there.get("one"), session);
  assert.deepEqual(await there.ids(), ["one"]);
  await there.clear();
  assert.equal(await here.length(), 0);
  await Promise.all(clients.map((client) => client.quit()));
}

aLeaderboardIsAnnounced().then(aSessionIsShared);
