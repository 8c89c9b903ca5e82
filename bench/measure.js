import { fork } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { monitorEventLoopDelay } from "node:perf_hooks";
import { setTimeout as sleep } from "node:timers/promises";
import { getHeapStatistics } from "node:v8";

export const ROUNDS = Number(process.env.BENCH_ROUNDS ?? 7);

/** A number of rows times `BENCH_SCALE`, in whole thousands. */
export const scaled = (count) =>
  1000 * Math.max(1, Math.round((count * Number(process.env.BENCH_SCALE ?? 1)) / 1000));

export function percentile(samples, share) {
  return samples.toSorted((a, b) => a - b)[Math.floor(share * (samples.length - 1))];
}

export const median = (samples) => percentile(samples, 0.5);

/** Milliseconds. */
export async function time(work) {
  globalThis.gc?.();
  const start = performance.now();
  await work();
  return performance.now() - start;
}

/** The longest event-loop stall during `work` in milliseconds, and the peak heap in MB. */
export async function monitored(work) {
  globalThis.gc?.();
  let heap = 0;
  const sampler = setInterval(() => {
    heap = Math.max(heap, getHeapStatistics().used_heap_size);
  }, 2);
  const delays = monitorEventLoopDelay({ resolution: 1 });
  delays.enable();
  try {
    // A stall is seen only between two ticks of the monitor.
    await sleep(5);
    await work();
    await sleep(5);
    return { stall: delays.max / 1e6, heap: heap / 1e6 };
  } finally {
    delays.disable();
    clearInterval(sampler);
  }
}

/** The median of what each function returns. They take turns, after one round to warm up. */
export async function inTurn(works) {
  const samples = works.map(() => []);
  for (let round = 0; round <= ROUNDS; round++) {
    for (const [index, work] of works.entries()) samples[index].push(await work());
  }
  return samples.map((all) => median(all.slice(1)));
}

export async function withFile(work) {
  const folder = mkdtempSync(join(tmpdir(), "modelwatch-bench-"));
  try {
    return await work(join(folder, "bench.db"));
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}

/** A module of this folder in a process of its own. `next` gives its next message. */
export function spawn(name, args, flags = []) {
  const child = fork(new URL(name, import.meta.url), args, { execArgv: ["--expose-gc", ...flags] });
  const died = once(child, "close").then(([code, signal]) => ({ died: code ?? signal }));
  const next = async () => {
    const outcome = await Promise.race([once(child, "message"), died]);
    if ("died" in outcome) throw new Error(`${name} ${args.join(" ")} ended with ${outcome.died}`);
    return outcome[0];
  };
  return { child, next };
}

export const round = (value) =>
  Number(value.toPrecision(3)).toLocaleString("en-US", { maximumFractionDigits: 4 });

export const whole = (value) => value.toLocaleString("en-US");

export function printTable(title, head, rows) {
  const lines = [head, head.map(() => "---"), ...rows].map((row) => `| ${row.join(" | ")} |`);
  console.log(`\n### ${title}\n\n${lines.join("\n")}`);
}
