// Stock clients in one room: a and b write numbered lines, and c listens. The test asks for each step
// below by `GET /STEP`, and is answered 200 if it holds.
//
// Usage: drive.js CLIENT[:OPTION] GATEWAY KEY IP PORT

import assert from "node:assert/strict";
import { createServer } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import { crash, expireToken } from "./scene.js";

const [kind, address, key, ip, port] = process.argv.slice(2);
const [framework, option] = kind.split(":");
const { connect } = await import(`./clients/${framework}.js`);

const PATIENCE_MS = 45_000;
const WRITE_EVERY_MS = 20;

class Member {
  /** Every line that it knows of, in the order in which it learned them. */
  lines = new Set();
  said = [];
  /** What a client should not have seen in a move. */
  faults = [];
  greetings = 0;
  closes = 0;
  /** The longest time from the last line that it heard to a close. */
  deafness = 0;
  #heardAt;

  static async join(who) {
    const member = Object.assign(new Member(), { who });
    member.client = await connect({ address, key, who, option }, member.#listeners());
    await until(`${who} is connected`, () => member.client.isUp());
    return member;
  }

  write() {
    if (!this.client.isUp()) return;
    this.said.push(`${this.who}${this.said.length}`);
    this.client.say(this.said.at(-1));
  }

  #listeners() {
    return {
      heard: (line) => {
        if (this.lines.has(line)) this.faults.push(`heard ${line} twice`);
        if (!line.startsWith(this.who)) this.#heardAt = performance.now();
        this.lines.add(line);
      },
      greeted: (history) => {
        if (this.greetings++ > 0) this.faults.push("was greeted again");
        for (const line of history) this.lines.add(line);
      },
      closed: () => {
        this.closes++;
        this.faults.push("was closed");
        if (this.#heardAt) this.deafness = Math.max(this.deafness, performance.now() - this.#heardAt);
        this.#heardAt = undefined;
      },
      left: (who) => this.faults.push(`was told that ${who} left`),
      wrong: (what) => this.faults.push(what),
    };
  }
}

async function until(what, isSo) {
  for (const deadline = Date.now() + PATIENCE_MS; !isSo(); await sleep(10)) {
    assert.ok(Date.now() < deadline, `gave up waiting until ${what}`);
  }
}

const members = [await Member.join("a"), await Member.join("b"), await Member.join("c")];
const writers = members.slice(0, 2);
let isWriting = true;
setInterval(() => isWriting && writers.forEach((writer) => writer.write()), WRITE_EVERY_MS);

const sees = (member, names) => `${member.client.present().toSorted()}` === `${names}`;
const knows = (member, lines) => lines.every((line) => member.lines.has(line));

/** Each member hears a line that each writer says from now on. */
async function progress() {
  const marks = writers.map((writer) => writer.said.length);
  const hearsAll = (member) => writers.every(({ said }, at) => said.slice(marks[at]).some((line) => member.lines.has(line)));
  await until("everyone hears new lines", () => members.every(hearsAll));
}

/** A newcomer is given all that the members have heard from one another. */
async function nothingHeardIsLost(name) {
  const heard = members.flatMap(({ who, lines }) => [...lines].filter((line) => !line.startsWith(who)));
  const newcomer = await Member.join(name);
  await until("a newcomer has all that was heard", () => knows(newcomer, heard));
  return newcomer;
}

async function dismiss(member) {
  member.client.leave();
  const hasGone = (other) => !other.client.present?.().includes(member.who);
  await until(`everyone sees that ${member.who} has left`, () => members.every(hasGone));
}

function forgetFaults() {
  for (const member of members) Object.assign(member, { faults: [], closes: 0 });
}

async function cameBack() {
  await until("everyone has been closed", () => members.every(({ closes }) => closes > 0));
  await progress();
  forgetFaults();
}

const steps = {
  progress,
  cameBack,
  expireToken,

  /** Nothing that has happened so far could be told from a room that stayed where it was. */
  async exact() {
    isWriting = false;
    const said = writers.flatMap((writer) => writer.said);
    await until("everyone has every line", () => members.every((member) => knows(member, said)));
    const newcomer = await nothingHeardIsLost("z");
    for (const member of [...members, newcomer]) {
      await until(`${member.who} sees everyone`, () => sees(member, ["a", "b", "c", "z"]));
      assert.equal(member.faults.length, 0, `${member.who} noticed something`);
    }
    for (const { who, said: own } of writers) {
      const isInOrder = ({ lines }) => `${[...lines].filter((line) => line.startsWith(who))}` === `${own}`;
      assert.ok(members.every(isInOrder), `the lines of ${who} came out of order`);
    }
    // One that has been through the moves does leave, and that is noticed. The newcomer takes its place.
    await dismiss(members.splice(2, 1, newcomer)[0]);
    // A framework may say so a moment after its list of those present has changed.
    await until("everyone is told that c left", () => members.every(({ faults }) => faults.length > 0));
    assert.deepEqual(writers[0].faults, ["was told that c left"]);
    forgetFaults();
    isWriting = true;
    return `${said.length} lines`;
  },

  async crash() {
    crash();
    await cameBack();
    (await nothingHeardIsLost("y")).client.leave();
  },

  /** The longest that a client believed it was connected and heard nothing, in milliseconds. */
  async deafness() {
    await nothingHeardIsLost("z");
    return Math.round(Math.max(...members.map(({ deafness }) => deafness)));
  },
};

createServer(async (request, response) => {
  try {
    response.end(`${(await steps[request.url.slice(1)]()) ?? ""}`);
  } catch (error) {
    const describe = ({ who, client, said, lines, faults }) =>
      `${who}: up ${client.isUp()}, said ${said.length}, knows ${lines.size}, sees ${client.present?.()}, ${faults.slice(0, 5)}`;
    response.writeHead(500).end([error.message, ...members.map(describe)].join("\n"));
  }
}).listen(port, ip);
