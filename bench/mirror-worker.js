import assert from "node:assert/strict";
import { existsSync, readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { CoreV1Api, KubeConfig, makeInformer } from "@kubernetes/client-node";
import { model, open, Selector } from "../dist/index.js";
import { mirror, Progress, resource } from "../dist/kubernetes/index.js";
import { median, monitored } from "./measure.js";

const [subject, task, server, path, count] = process.argv.slice(2);
const RELISTS = 10;
const Pod = model("Pod", resource());

/** On Linux, `maxRSS` starts from the peak of the parent process. */
function peakKibibytes() {
  const status = "/proc/self/status";
  if (!existsSync(status)) return process.resourceUsage().maxRSS;
  return Number(/VmHWM:\s*(\d+)/.exec(readFileSync(status, "utf8"))[1]);
}

const config = new KubeConfig();
// The client takes plain HTTP only with skipTLSVerify.
config.loadFromClusterAndUser({ name: "bench", server, skipTLSVerify: true }, { name: "bench" });

/** Each resolves once it is in sync. `select` gives whole objects, and `names` their names alone. */
const subjects = {
  async mirror(options) {
    const db = await open(path, [Pod, Progress]);
    const sources = [{ model: Pod, apiVersion: "v1", kind: "Pod" }];
    db.on("error", crash);
    await mirror(db, config, sources, options).synced();
    const list = (label, value, detail) =>
      db.list(Pod, { predicate: Selector(`${label}=${value}`), detail });
    return {
      db,
      size: () => db.count(Pod),
      select: (label, value) => list(label, value, 1).map((row) => row.object),
      names: (label, value) => list(label, value, 0).map((row) => row.name),
      stop: () => db.close(),
    };
  },
  async informer() {
    const api = config.makeApiClient(CoreV1Api);
    const informer = makeInformer(config, "/api/v1/pods", () => api.listPodForAllNamespaces());
    informer.on("error", (error) => error.name === "AbortError" || crash(error));
    await informer.start();
    const select = (label, value) =>
      informer.list().filter((pod) => pod.metadata.labels[label] === value);
    return {
      size: () => informer.list().length,
      select,
      names: (label, value) => select(label, value).map((pod) => pod.metadata.name),
      stop: () => informer.stop(),
    };
  },
};

function crash(error) {
  console.error(error);
  process.exit(1);
}

function settledHeap() {
  globalThis.gc();
  return process.memoryUsage().heapUsed / 1e6;
}

function timed(query) {
  const samples = [];
  let rows;
  for (const began = performance.now(); samples.length < 3 || performance.now() - began < 300; ) {
    const start = performance.now();
    rows = query().length;
    samples.push(performance.now() - start);
  }
  return { rows, took: median(samples) };
}

async function start() {
  globalThis.gc();
  const idleRss = process.memoryUsage.rss() / 1e6;
  let cache;
  let cost;
  const { stall, heap } = await monitored(async () => {
    const [began, used] = [performance.now(), process.cpuUsage()];
    cache = await subjects[subject]();
    const { user, system } = process.cpuUsage(used);
    cost = { wall: (performance.now() - began) / 1000, cpu: (user + system) / 1e6 };
  });
  const rss = (peakKibibytes() * 1024) / 1e6;
  assert.equal(cache.size(), Number(count));
  const figures = { ...cost, stall, heap, rss, addedRss: rss - idleRss, kept: settledHeap() };
  const queries = task === "query" && {
    "one app, whole objects": timed(() => cache.select("app", "app-7")),
    "one app, names": timed(() => cache.names("app", "app-7")),
    "one tier, whole objects": timed(() => cache.select("tier", "front")),
    "one tier, names": timed(() => cache.names("tier", "front")),
  };
  await cache.stop();
  return { ...figures, queries };
}

/** The heap is read in the pause between two lists. */
async function relist() {
  const { db, stop } = await subjects.mirror({ relist: 200 });
  const heaps = [];
  let listed = Number(db.list(Progress)[0].listed);
  while (heaps.length < RELISTS) {
    await sleep(20);
    const latest = Number(db.list(Progress)[0].listed);
    if (latest !== listed) heaps.push(settledHeap());
    listed = latest;
  }
  await stop();
  return heaps;
}

process.send(await (task === "relist" ? relist() : start()), () => process.disconnect());
