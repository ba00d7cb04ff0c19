// A private room's members and its owner.

import { html, show } from "../dom.js";
import { button, choice, guarded, openDialog, titleOf } from "./parts.js";
import { command } from "./session.js";
import { openRoom } from "./state.js";
import { say } from "./texts.js";

/** @typedef {{id: string, name: string, title: string, reachable: boolean, this_host: boolean}} Person */

export async function openMembers() {
  const room = openRoom().name;
  const title = titleOf(openRoom());
  const list = html("div", { id: "members" }, html("p", { class: "faint" }, say("fetching")));
  /** @param {string} key @param {Person} person @param {object} request @param {string} [question] */
  const action = (key, person, request, question) => {
    const act = () =>
      (!question || confirm(say(question, { name: person.title, room: title }))) && command(request).then(refresh);
    return button(
      { class: `do-${key}`, "aria-label": `${say(key)}: ${person.title}`, onclick: guarded(act) },
      say(key),
    );
  };
  const refresh = async () => {
    /** @type {[{members: string[], owner: string, returned?: string[]}, Person[]]} */
    const [{ members, owner, returned = [] }, people] = await Promise.all([
      command({ room: { room } }),
      command("people"),
    ]);
    const owning = people.find((person) => person.name === owner);
    /** @param {Person} person */
    const draw = (person) => {
      const isMember = members.includes(person.name);
      const change = { change_members: { room, members: [person.id], add: !isMember } };
      const handOver = { hand_over: { room, member: person.id } };
      const mayChange = owning?.this_host && !person.this_host;
      const facts = [
        person === owning && say("owner"),
        returned.includes(person.name) && say("was_removed"),
        person.this_host ? say("you") : say(person.reachable ? "in_reach" : "out_of_reach"),
      ];
      return html(
        "div",
        { class: "field", "data-member": person.name },
        html(
          "div",
          {},
          html("bdi", { class: "one-line" }, person.title),
          html("span", { class: "badge" }, facts.filter(Boolean).join(" · ")),
        ),
        isMember && mayChange && action("make_owner", person, handOver, "confirm_owner"),
        isMember &&
          person.this_host &&
          !owning?.this_host &&
          !owning?.reachable &&
          action("take_over", person, handOver, "confirm_take_over"),
        mayChange &&
          (isMember
            ? action("remove_member", person, change, "confirm_remove_member")
            : action("add_member", person, change)),
      );
    };
    const outside = people.filter((person) => owning?.this_host && !members.includes(person.name));
    show(
      list,
      ...people.filter((person) => members.includes(person.name)).map(draw),
      returned.length > 0 && choice("accept_members", () => command({ join: { room } }).then(refresh)),
      outside.length > 0 && html("h3", {}, say("not_members")),
      ...outside.map(draw),
      !owning?.this_host && html("p", { class: "faint" }, say("only_owner", { name: owning?.title ?? owner })),
    );
  };
  openDialog(`${say("members")}: ${title}`, list);
  await refresh();
}
