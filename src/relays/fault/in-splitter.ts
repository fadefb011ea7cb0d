// The Lua that a splitter loads for faults.
import answer from './action_answer.lua?raw';
import delay from './action_delay.lua?raw';
import member from './fault_member.lua?raw';
import faultSettings from './fault_settings.lua?raw';
import timer from './timer.lua?raw';

export const FAULT_ACTIONS = { delay, answer };

export const FAULT_MODULES = { fault_member: member, fault_settings: faultSettings, timer };
