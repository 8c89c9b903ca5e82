// One candidate of the chaos test. It says what it sees as lines of JSON, and answers those it reads.
import { createHash, randomUUID } from "node:crypto";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { connect } from "@nats-io/transport-node";
import { date, int, MaxDetail, model, NotLeaderError, open, text } from "../../dist/index.js";
import { replicate } from "../../dist/nats/index.js";

const { path, port, lease, copies, seed } = JSON.parse(process.argv[2]);
const say = (message) => console.log(JSON.stringify(message));
let state = seed;
const random = (below) => {
  state = (Math.imul(state, 1_664_525) + 1_013_904_223) >>> 0;
  return Math.floor((state / 2 ** 32) * below);
};

const Account = model("Account", {
  id: int("pk"),
  balance: int(),
  memo: text().default(""),
  revision: int("incremented"),
  changed: date("now"),
});
const Receipt = model("Receipt", { id: text("pk"), number: int() });
const Folder = model("Folder", { id: int("pk"), name: text("unique") });
const Page = model("Page", {
  id: int("pk"),
  folder: int("fk(Folder +must +cascade)"),
  body: text(),
});
const models = [Account, Receipt, Folder, Page];
const db = await open(path, models);

const replay = new Map();
const watch = db.watch(models, (event) => {
  const key = `${event.kind}/${event.model.id}`;
  if (!isDeepStrictEqual(replay.get(key), event.action === "created" ? undefined : event.model))
    say({ violation: `an event of ${key} does not follow from those before it` });
  if (event.action === "deleted") replay.delete(key);
  else replay.set(key, event.updated ?? event.model);
});
db.on("commit", () => {
  if (db.query("SELECT total(balance) FROM Account").pluck().one() !== 0)
    say({ violation: "half a transaction shows" });
  if (db.query("SELECT max(number) - count(*) FROM Receipt").pluck().one())
    say({ violation: "a transaction was passed over" });
});

/** Everything else lies between the debit and the credit, so that no part of it adds up. */
async function transfer(tx, id) {
  const add = (account, amount) =>
    tx.upsert(Account, { id: account, balance: (tx.get(Account, account)?.balance ?? 0) + amount });
  const [amount, folder, name] = [1 + random(100), random(5), `name ${random(7)}`];
  await add(random(8), -amount);
  await tx.insert(Receipt, { id, number: tx.count(Receipt) + 1 });
  await tx.upsert(Account, { id: 8, balance: 0, memo: id.repeat(random(30) ? random(30) : 8000) });
  // Seldom, since changes that do not fit make a follower mend itself, which would hide a gap.
  if (!random(8)) {
    const holder = tx.list(Folder).find((it) => it.name === name);
    if (holder && holder.id !== folder) await tx.delete(Folder, holder.id);
    await tx.upsert(Folder, { id: folder, name });
    await tx.upsert(Page, { id: random(10), folder, body: id });
  }
  await add(random(8), amount);
}

let writing = true;
const nats = await connect({
  servers: `127.0.0.1:${port}`,
  maxReconnectAttempts: -1,
  waitOnFirstConnect: true,
  reconnectTimeWait: 50,
  ignoreClusterUpdates: true,
});
const replica = replicate(db, nats, {
  stream: "chaos",
  lease,
  copies,
  error(error) {
    const passing = error instanceof NotLeaderError || error.name === "ModelwatchError";
    say(passing ? { note: error.message } : { violation: error.stack });
  },
  async lead(signal) {
    say({ note: "leads" });
    for (;;) {
      await sleep(10 + random(40), undefined, { signal });
      if (!writing) continue;
      const id = randomUUID();
      await db.transaction((tx) => transfer(tx, id));
      signal.throwIfAborted();
      replica.caughtUp().then(
        () => say({ confirmed: id }),
        () => {},
      );
    }
  },
});

for await (const line of createInterface(process.stdin)) {
  const { asked, quiet } = JSON.parse(line);
  writing = !quiet;
  for (let level = false; !level; ) {
    level = await replica.caughtUp().then(
      () => true,
      () => sleep(20),
    );
  }
  await watch.caughtUp();
  const rows = models.flatMap((M) =>
    db.list(M, { detail: MaxDetail }).map((row) => [`${M.name}/${row.id}`, row]),
  );
  say({
    asked,
    receipts: db.list(Receipt).map(({ id }) => id),
    digest: createHash("sha1").update(JSON.stringify(rows)).digest("hex"),
    replayed: isDeepStrictEqual(replay, new Map(rows)),
  });
}
process.exit();
